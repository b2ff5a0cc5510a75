"""What becomes of each column of a MATPOWER case."""

from diffoid.grid.readers.properties import Properties, Rule

_CURVE = Rule(lambda value: not value, "only QMIN and QMAX limit its vars")

TABLES: dict[str, Properties] = {
    "bus": Properties(
        "BUS_I BUS_TYPE PD QD GS BS VA VMAX VMIN",
        inert="BUS_AREA VM BASE_KV ZONE LAM_P LAM_Q MU_VMAX MU_VMIN",
    ),
    "gen": Properties(
        "GEN_BUS PG QG QMAX QMIN VG GEN_STATUS PMAX",
        inert="MBASE RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF MU_PMAX MU_PMIN MU_QMAX MU_QMIN",
        warned={
            "PMIN": Rule(lambda value: not value > 0, "a plan may curtail it to nothing"),
            **dict.fromkeys(("PC1", "PC2", "QC1MIN", "QC1MAX", "QC2MIN", "QC2MAX"), _CURVE),
        },
    ),
    "branch": Properties(
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A TAP SHIFT BR_STATUS",
        inert="RATE_B RATE_C ANGMIN ANGMAX PF QF PT QT MU_SF MU_ST MU_ANGMIN MU_ANGMAX",
    ),
}
