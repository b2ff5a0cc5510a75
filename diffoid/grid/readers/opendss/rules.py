"""What a script may ask of OpenDSS. Whatever is not listed here is refused."""

import re


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These only report, draw, save or keep time, so the feeder is the same without them.
SKIPPED_COMMANDS = _names("""
    ? _showcontrolqueue about addbusmarker allpceatbus allpdeatbus buildy calcincmatrix
    calcincmatrix_o calclaplacian cktlosses classes cleanup clearbusmarkers closedi comparecases
    currents cvrtloadshapes di_plot dump export exportoverloads exportvviolations fileedit
    finishtimestep formedit get giscoords help init interpolate losses makebuslist next nodediff
    nodelist panel phaselosses plot powers puvoltages refine_buslevels relcalc reprocessbuses
    reset rotate sample save seqcurrents seqpowers seqvoltages show summary top totalpowers totals
    userclasses uuids variable varnames varvalues vdiff visualize voltages wait yearlycurves ysc
    zsc zsc012 zsc10 zscrefresh // _docontrolactions _initsnap _samplecontrols _solvedirect
    _solvenocontrol _solvepflow comhelp pstcalc quit updatestorage
""")

PASSED_OPTIONS = _names("""
    allocationfactors basefrequency cfactors cktmodel defaultbasefrequency earthmodel frequency
    genmult loadmult longlinecorrection normvmaxpu normvminpu voltagebases
""")
# Reports, plots, the solver's settings, and studies other than one power flow.
SKIPPED_OPTIONS = _names("""
    %growth %mean %normal %stddev addtype algorithm allowduplicates autobuslist bus capkvar
    casename concatenatereports daisysize defaultdaily defaultyearly demandinterval diverbose
    dssvisualizationtool editor emergvmaxpu emergvminpu eventlogdefault genkw genpf h harmonics hour
    keeplist keepload ldcurve loadshapeclass log lossregs lossweight maxcontroliter maxiterations
    miniterations mode neglectloady nodewidth numallociterations number overloadreport pricecurve
    pricesignal processtime querylog random recorder reduceoption registryupdate sampleenergymeters
    seasonrating seasonsignal sec showexport showreports stepsize steptime terminal time tolerance
    totaltime tracecontrol trapezoidal ueregs ueweight voltexceptionreport zmag zonelock
    circuit linetypes
""")

WINDINGS = ("transformer", "autotrans")
BRANCHES = ("line", *WINDINGS, "capacitor", "reactor", "fault")
CONTROLS = ("regcontrol", "capcontrol", "swtcontrol", "fuse", "recloser", "relay")
DEVICES = ("vsource", "load", "pvsystem", "generator", "storage")
SHAPES = ("loadshape", "tshape", "priceshape", "growthshape", "xycurve", "tcc_curve", "spectrum")
CODES = ("linecode", "wiredata", "cndata", "tsdata", "linespacing", "linegeometry", "xfmrcode")
PASSED_CLASSES = (*CODES, *SHAPES, *BRANCHES, *DEVICES, *CONTROLS, "invcontrol")
SKIPPED_CLASSES = ("monitor", "energymeter", "sensor")  # they measure, and write what they measure
WARNED_CLASSES = {"storagecontroller": "storage keeps its own power, or follows the history"}

DATA_FILE_PROPERTIES = _names("csvfile pqcsvfile sngfile dblfile")
RENAMED_PROPERTIES = {
    "pvsystem": {"kvarlimit": "kvarmax", "pctpmpp": "%pmpp"},
    "invcontrol": {"vv_refreactivepower": "refreactivepower"},
}
# Scripts carry other numbers too, such as a Generator's 7 on a PVSystem. Those mean constant power.
LAST_MODEL = {"load": 8, "generator": 7, "pvsystem": 3, "storage": 3}
SKIPPED_PROPERTIES = _names("debugtrace eventlog memorymapping")
# Patterns, so that they also hold for properties that a later OpenDSS adds.
REFUSED_PROPERTY = re.compile(r"file|dll|trace|^(user|shaft|dyn)")

# OpenDSS allocates by these before it checks them.
COUNT_LIMITS = {
    **dict.fromkeys(("phases", "nphases", "nconds", "windings"), 24),
    **dict.fromkeys(("numsteps", "seasons", "numharm", "shots"), 1_000),
    "npts": 2_000_000,
}
