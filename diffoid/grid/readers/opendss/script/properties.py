"""What becomes of each property of OpenDSS's elements. Values are OpenDSS's own, in lower case."""

from diffoid.grid.readers.opendss.rules import BRANCHES, CODES, SHAPES
from diffoid.grid.readers.properties import Properties, Rule


def _is(*values: str, advice: str) -> Rule:
    return Rule(lambda value: value.strip("[] ") in values, advice)


def _band(lowest: float, highest: float) -> dict[str, Rule]:
    """A band that is wider than the default only brings OpenDSS nearer to diffoid."""
    advice = "a device keeps its model at any voltage"
    return {
        "vminpu": Rule(lambda value: float(value) <= lowest, advice),
        "vmaxpu": Rule(lambda value: float(value) >= highest, advice),
    }


_AT_TERMINALS = "the PV power that you give is taken as the inverter's AC power"
_CUT = Rule(lambda value: float(value) < 1 or float(value) == 20, _AT_TERMINALS)
_BALANCED = {"balanced": _is("no", advice="each phase takes an equal share of the power")}
_INVERTER = _BALANCED | {"limitcurrent": _is("no", advice="the rating holds at any voltage")}
_GRID_FORMING = {"controlmode": _is("gfl", advice="diffoid has no grid-forming inverter")}
_CODE = dict.fromkeys(("usermodel", "userdata"))
_DYNAMICS = _CODE | dict.fromkeys(("dynamiceq", "dynout"))
_DEVICE = "phases bus1 kv conn model enabled like"
_SHAPES = "yearly daily duty class spectrum basefreq"
_FAST = "%r %x debugtrace kvdc kp pitol safevoltage safemode amplimit amplimitgain"
_REACTIVE = "pf kvar kva kvarmax kvarmaxabs wattpriority pfpriority %pminnovars %pminkvarmax"
_EARTH = "a converged OpenDSS drops it too; to ground a neutral, use a Reactor"
_PRESENT = "its answer would depend on the past or on a voltage elsewhere, so leave that out"

PROPERTIES: dict[str, Properties] = {
    **dict.fromkeys(
        (*CODES, *SHAPES, *BRANCHES, "vsource", "swtcontrol", "fuse", "recloser", "relay"),
        Properties(whole=True),
    ),
    "load": Properties(
        modelled=f"{_DEVICE} kw kvar kva pf status cvrwatts cvrvars zipv xfkva allocationfactor "
        "kwh kwhdays cfactor",
        inert=f"{_SHAPES} growth vminnorm vminemerg %mean %stddev cvrcurve numcust %seriesrl "
        "relweight puxharm xrharm",
        warned={
            **_band(0.95, 1.05),
            "vlowpu": Rule(lambda value: float(value) <= 0.5, "a load keeps its model"),
            "rneut": Rule(lambda value: float(value) < 0, _EARTH),
            "xneut": _is("0", advice=_EARTH),
        },
    ),
    "pvsystem": Properties(
        modelled=f"{_DEVICE.replace(' model', '')} pmpp %pmpp {_REACTIVE}",
        inert=f"{_SHAPES} {_FAST} irradiance temperature tyearly tdaily tduty dutystart",
        warned={
            "model": _is("1", advice="an inverter gives its power at any voltage"),
            "effcurve": _is("", advice=_AT_TERMINALS),
            "p-tcurve": _is("", advice=_AT_TERMINALS),
            "%cutin": _CUT,
            "%cutout": _CUT,
            "varfollowinverter": _is("no", advice="an inverter gives its vars at any sun"),
            **_INVERTER,
            **_band(0.9, 1.1),
        },
        refused=_GRID_FORMING | _DYNAMICS,
    ),
    "storage": Properties(
        modelled=f"{_DEVICE.replace(' model', '')} kw {_REACTIVE} %cutin %cutout effcurve "
        "varfollowinverter kwrated %kwrated kwhrated kwhstored %stored %reserve state %discharge "
        "%charge %idlingkw dispmode dischargetrigger chargetrigger",
        inert=f"{_SHAPES} {_FAST} %effcharge %effdischarge %idlingkvar timechargetrig",
        warned={
            "model": _is("1", advice="a storage unit keeps its power at any voltage"),
            **_INVERTER,
            **_band(0.9, 1.1),
        },
        refused=_GRID_FORMING | _DYNAMICS | dict.fromkeys(("dynadll", "dynadata")),
    ),
    "generator": Properties(
        modelled=f"{_DEVICE} kw pf kvar kva mva status dispmode dispvalue forceon vpu maxkvar "
        "minkvar usefuel fuelkwh %fuel %reserve refuel",
        inert=f"{_SHAPES} pvfactor xd xdp xdpp xrdp h d dutystart debugtrace",
        warned=_BALANCED | _band(0.9, 1.1),
        refused=_DYNAMICS | dict.fromkeys(("shaftmodel", "shaftdata")),
    ),
    "invcontrol": Properties(
        modelled="derlist pvsystemlist mode combimode vvc_curve1 voltwatt_curve voltwattyaxis "
        "refreactivepower vv_refreactivepower enabled like",
        # How OpenDSS finds the steady state, and the settings of modes that are refused.
        inert="deltaq_factor deltap_factor voltagechangetolerance varchangetolerance "
        "activepchangetolerance controlmodel rateofchangemode lpftau risefalllimit avgwindowlen "
        "dbvmin dbvmax argralowv argrahiv dynreacavgwindowlen monbusesvbase voltwattch_curve "
        "wattpf_curve wattvar_curve vsetpoint eventlog basefreq",
        refused={
            "voltage_curvex_ref": _is("rated", advice=_PRESENT),
            "hysteresis_offset": _is("0", advice=_PRESENT),
            "monbus": _is("", advice=_PRESENT),
            "monvoltagecalc": None,
        },
    ),
    "regcontrol": Properties(
        modelled="transformer winding tapwinding tapnum vreg band ptratio ptphase ctprim r x ldc_z "
        "bus remoteptratio vlimit maxtapchange delay tapdelay inversetime reversible cogen "
        "revneutral revvreg revband revr revx rev_z revthreshold revdelay enabled like",
        inert="debugtrace eventlog reset basefreq",
    ),
    "capcontrol": Properties(
        modelled="element terminal capacitor type ptratio ptphase ctratio ctphase onsetting "
        "offsetting pctminkvar voltoverride vmax vmin vbus delay delayoff deadtime enabled like",
        inert="eventlog reset controlsignal basefreq",
        refused=_CODE,
    ),
}
