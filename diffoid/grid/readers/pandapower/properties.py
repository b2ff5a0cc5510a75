"""What becomes of each column of a net's tables, of its options and of its controllers' settings.

A number that is missing is NaN.
"""

from diffoid.grid.readers.properties import Properties, Rule

_ROW = "name bus in_service"
_PQ = f"{_ROW} p_mw q_mvar scaling type"
_PHASES = f"{_ROW} p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar scaling type"
_RANGES = "min_p_mw max_p_mw min_q_mvar max_q_mvar"
_CURVE = "id_q_capability_characteristic curve_style"
_PHASE_RATINGS = ("sn_a_mva", "sn_b_mva", "sn_c_mva")
_HAS_CURVE = {
    "reactive_capability_curve": Rule(
        lambda value: value != 1, "only min_q_mvar and max_q_mvar limit its vars"
    )
}
_BRANCH = Properties(
    whole=True,
    warned={
        "max_loading_percent": Rule(
            lambda value: not 0 < value < 100, "pass max_loading, or lower its rating with df"
        )
    },
)

TABLES: dict[str, Properties] = {
    "bus": Properties("name vn_kv in_service min_vm_pu max_vm_pu geo", inert="type zone"),
    **dict.fromkeys(("line", "trafo", "trafo3w"), _BRANCH),
    **dict.fromkeys(("impedance", "switch", "shunt", "ext_grid"), Properties(whole=True)),
    "load": Properties(
        f"{_PQ} const_z_p_percent const_i_p_percent const_z_q_percent const_i_q_percent",
        inert=f"sn_mva zone controllable {_RANGES}",
    ),
    "sgen": Properties(
        f"{_PQ} sn_mva max_p_mw min_q_mvar max_q_mvar",
        inert=f"controllable {_CURVE} current_source generator_type k rx lrc_pu max_ik_ka kappa",
        warned=_HAS_CURVE
        | {"min_p_mw": Rule(lambda value: not value > 0, "a plan may curtail it to nothing")},
    ),
    "asymmetric_load": Properties(_PHASES, inert=" ".join(("sn_mva", *_PHASE_RATINGS))),
    "asymmetric_sgen": Properties(
        f"{_PHASES} sn_mva",
        inert="current_source",
        warned=dict.fromkeys(
            _PHASE_RATINGS, Rule(lambda value: not value > 0, "its phases share sn_mva")
        ),
    ),
    "storage": Properties(
        _PQ, inert=f"sn_mva soc_percent min_e_mwh max_e_mwh controllable {_RANGES}"
    ),
    "motor": Properties(
        f"{_ROW} pn_mech_mw loading_percent cos_phi efficiency_percent scaling",
        inert="cos_phi_n efficiency_n_percent lrc_pu vn_kv rx",
    ),
    "ward": Properties(f"{_ROW} ps_mw qs_mvar pz_mw qz_mvar"),
    "gen": Properties(
        f"{_ROW} p_mw vm_pu scaling slack {_RANGES}",
        inert=f"sn_mva type controllable slack_weight {_CURVE} min_vm_pu max_vm_pu vn_kv xdss_pu "
        "rdss_ohm cos_phi pg_percent power_station_trafo",
        warned=_HAS_CURVE,
    ),
}

# Those of `runpp`, where the net's `user_pf_options` sets them.
NETWORK_OPTIONS = (
    "calculate_voltage_angles consider_line_temperature neglect_open_switch_branches "
    "switch_rx_ratio trafo3w_losses trafo_loading trafo_model voltage_depend_loads"
)
_OFF = Rule(lambda value: not value, "remove it from net.user_pf_options")
OPTIONS = Properties(
    f"{NETWORK_OPTIONS} enforce_p_lims enforce_q_lims",
    inert="algorithm init max_iteration tolerance_mva check_connectivity run_control tdpf_delay_s",
    refused={"tdpf": _OFF, "distributed_slack": _OFF},
)

_CONTROLLER = "in_service level tol"
_BOOKKEEPING = "order drop_same_existing_ctrl matching_params"
CONTROLLERS: dict[str, Properties] = {
    "DiscreteTapControl": Properties(
        f"{_CONTROLLER} element element_index side vm_lower_pu vm_upper_pu",
        inert=_BOOKKEEPING,
        warned={"hunting_limit": Rule(lambda value: value is None, "hunting is reported")},
    ),
    "ContinuousTapControl": Properties(
        f"{_CONTROLLER} element element_index side vm_set_pu check_tap_bounds", inert=_BOOKKEEPING
    ),
    "DiscreteShuntController": Properties(
        f"{_CONTROLLER} shunt_index bus_index vm_set_pu increment reset_at_init",
        inert="order matching_params",
        warned={
            "check_step_bounds": Rule(
                lambda value: value is not False, "its steps stay from 0 to max_step"
            )
        },
    ),
}
