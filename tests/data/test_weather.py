from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest
import torch

import diffoid
from tests.support import assert_gradients

TMY3 = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"


@pytest.fixture(scope="module")
def year():
    return diffoid.read_weather(TMY3)


@pytest.fixture(scope="module")
def texts():
    """The first two days of the TMY3 file, and the same weather as an EPW file."""
    hours, site = pvlib.iotools.read_tmy3(TMY3)
    lines = ["LOCATION,Greensborö,NC,USA,TMY3,723170,{latitude},{longitude},{TZ},{altitude}"]
    lines = [lines[0].format(**site), *(f"HEADER {n},0" for n in range(7))]
    for index, hour in enumerate(hours[:48].itertuples()):
        cells = [1988, 1, 1 + index // 24, 1 + index % 24, 60, "?9?9", hour.temp_air, *[0] * 28]
        cells[13:16], cells[21] = (hour.ghi, hour.dni, hour.dhi), hour.wind_speed
        lines.append(",".join(map(str, cells)))
    return {"tmy3": "\n".join(TMY3.read_text().splitlines()[:50]), "epw": "\n".join(lines)}


def test_a_year_of_power_matches_pvlibs_pvwatts_chain(year):
    hours, site = pvlib.iotools.read_tmy3(TMY3)
    hours.index -= pd.Timedelta(minutes=30)
    models = pvlib.temperature.TEMPERATURE_MODEL_PARAMETERS
    system = pvlib.pvsystem.PVSystem(
        surface_tilt=30,
        surface_azimuth=180,
        albedo=0.25,
        module_parameters={"pdc0": 8.0, "gamma_pdc": -0.0037},
        inverter_parameters={"pdc0": 5.5 / 0.96},
        temperature_model_parameters=models["sapm"]["open_rack_glass_polymer"],
    )
    chain = pvlib.modelchain.ModelChain(
        system,
        pvlib.location.Location(site["latitude"], site["longitude"], altitude=site["altitude"]),
        transposition_model="haydavies",
        aoi_model="no_loss",
        spectral_model="no_loss",
        losses_model="pvwatts",
    )
    results = chain.run_model(hours[["ghi", "dni", "dhi", "temp_air", "wind_speed"]]).results
    settings = {"wind_speed": year.wind_speed, "losses": pvlib.pvsystem.pvwatts_losses() / 100}
    expected = results.ac.to_numpy()
    assert (expected == 5.5).any()

    on_plane = results.total_irrad.poa_global.to_numpy()
    power = diffoid.available_power(on_plane, year.temperature, 8.0, 5.5, **settings)
    assert power.numpy() == pytest.approx(expected, abs=1e-9)
    # The chain bends the sun's rays by each hour's temperature, which tells near the horizon.
    power = diffoid.available_power(year.irradiance, year.temperature, 8.0, 5.5, **settings)
    assert power.numpy() == pytest.approx(expected, abs=0.02)


def test_gradients():
    inputs = {
        "irradiance": [200.0, 600.0, 1100.0],
        "temperature": [5.0, 30.0, 10.0],
        "dc_rating": 8.0,
        "ac_rating": 6.0,
        "wind_speed": 2.0,
        "temperature_coefficient": -0.004,
        "losses": 0.1,
        "efficiency": 0.96,
    }
    assert_gradients(diffoid.available_power, inputs, tolerance=1e-5)


def test_the_dark_gives_no_power_and_no_gradient():
    light = torch.tensor([-3.0, 0.0, 1.0], requires_grad=True)
    power = diffoid.available_power(light, 10.0, 8.0, 6.0)
    power.sum().backward()
    assert power.dtype == torch.float32
    assert power.tolist() == light.grad.tolist() == [0, 0, 0]


def test_scenarios_drawn_in_weather_carry_gradients_through_the_dispatch(fishbone):
    layer, ac_rating = diffoid.OIDLayer(fishbone), fishbone.rating / 1.1

    def curtailment(irradiance, spread, temperature):
        light = irradiance.expand(20)
        drawn = diffoid.sample_scenarios(
            light,
            spread,
            200,
            correlation=fishbone.correlation(),
            generator=torch.Generator().manual_seed(0),
        )
        forecast, scenarios = (
            diffoid.available_power(x, temperature, ac_rating / 0.77, ac_rating)
            for x in (light, drawn)
        )
        return layer(forecast, scenarios, fishbone.load_p, fishbone.load_q).curtailment.sum()

    inputs = {"irradiance": 750.0, "spread": 60.0, "temperature": 25.0}
    assert_gradients(curtailment, inputs, step=0.1)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"temperature": 298.0}, "temperature is 298.*°C"),
        ({"losses": 14}, "losses is 14.*not a %"),
        ({"irradiance": float("nan")}, "irradiance is nan"),
        ({"dc_rating": [1.0, 2.0, 3.0]}, r"irradiance \(2,\), dc_rating \(3,\)"),
    ],
)
def test_bad_arguments_are_named(wrong, message):
    inputs = {"irradiance": [500.0, 600.0], "temperature": 20.0, "dc_rating": 8.0, "ac_rating": 6.0}
    with pytest.raises(ValueError, match=message):
        diffoid.available_power(**inputs | wrong)


def test_a_typical_year_is_dated_by_the_start_of_each_hour(year):
    assert list(year.time) == list(pd.date_range("2001", periods=8760, freq="h", tz="-05:00"))


def test_the_array_faces_where_it_is_told(texts, tmp_path):
    path = tmp_path / "site.epw"
    path.write_text(texts["epw"], "utf-8")
    east, west = (diffoid.read_weather(path, tilt=60, azimuth=a).irradiance for a in (90, 270))
    assert east[33] > west[33]
    assert east[39] < west[39]
    for name, value in ("tilt", 120), ("azimuth", -90):
        with pytest.raises(ValueError, match=f"{name} is {value}"):
            diffoid.read_weather(path, **{name: value})


FORMS = {
    "clean": str.encode,
    "utf-16": lambda text: text.encode("utf-16"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "padded": lambda text: text.replace("\n", ",,,\n,,\n").replace(",", ", ").encode(),
    "title": lambda text: f"Weather\n\n{text.upper()}".encode(),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", ["epw", "tmy3"])
def test_both_formats_give_the_same_weather_however_saved(year, texts, tmp_path, kind, form):
    path = tmp_path / "site.txt"
    path.write_bytes(FORMS[form](texts[kind]))
    weather = diffoid.read_weather(path)
    assert list(weather.time) == list(pd.date_range("1988", periods=48, freq="h", tz="-05:00"))
    # The year's sun is that of 2001, a few hours further along its orbit.
    assert np.allclose(weather.irradiance, year.irradiance[:48], atol=1.0)
    assert torch.equal(weather.temperature, year.temperature[:48])
    assert torch.equal(weather.wind_speed, year.wind_speed[:48])


@pytest.mark.parametrize(
    ("kind", "old", "new", "message"),
    [
        ("epw", "1,1,2,60,?9?9,10.0", "1,1,2,60,?9?9,99.9", "row 10, column 'temp_air'.*missing"),
        ("epw", "1988,1,1,3,", "1988,1,1,2,", "row 11 is not one hour after row 10"),
        ("epw", "1988,1,1,3,", "1988,2,31,3,", "a date or an hour"),
        ("epw", ",36.1,", ",north,", "row 1, column 'latitude'"),
        ("epw", "LOCATION", "PLACE", "not an EPW file.*nor a TMY3 file"),
        ("tmy3", "02:00,0,0,0", "02:00,0,0,-9900", "row 4, column 'GHI .*missing"),
        ("tmy3", "02:00,0,0,0", "02:00,0,0,n/a", "row 4, column 'GHI .*not a number"),
        ("tmy3", "01/01/1988,02", "1988-01-01,02", "row 4, column 'Date"),
        ("tmy3", "Dry-bulb (C)", "Dry-bulb (F)", "row 2 lacks the TMY3 heading 'Dry-bulb"),
    ],
)
def test_a_flaw_is_named(texts, tmp_path, kind, old, new, message):
    path = tmp_path / "site.txt"
    path.write_text(texts[kind].replace(old, new, 1), "utf-8")
    with pytest.raises(ValueError, match=rf"site\.txt: .*{message}"):
        diffoid.read_weather(path)


SITE = pvlib.location.Location(45.0, 8.0, altitude=250)


def clear_sky(moments):
    """The weather at these moments, and the irradiance on the default plane."""
    sun, sky = SITE.get_solarposition(moments), SITE.get_clearsky(moments, "simplified_solis")
    plane = pvlib.irradiance.get_total_irradiance(
        *(30, 180, sun.apparent_zenith, sun.azimuth, sky.dni, sky.ghi, sky.dhi),
        dni_extra=pvlib.irradiance.get_extra_radiation(moments),
        model="haydavies",
    )
    return sky.assign(plane=plane.poa_global).round(3)


def epw(zone, offset):
    head = f"LOCATION,unknown,-,unknown,ERA,unknown,45.0,8.0,{zone},250\n" + "HEADER,0\n" * 5
    head += f"COMMENTS 2,Irradiance Time Offset (h):{offset}\nDATA PERIODS,1"
    return (
        head,
        "{t:%Y,%m,%d},{hour},0,?,5.5,0,0,0,0,0,0,{ghi},{dni},{dhi},0,0,0,0,0,2.5" + ",0" * 13,
    )


PVGIS = (
    "Latitude (decimal degrees): 45.000\nLongitude (decimal degrees): 8.000\nElevation (m): 250.0\n"
)
NSRDB = (
    "Source,Location ID,City,Latitude,Longitude,Time Zone,Elevation,Local Time Zone,GHI Units\n"
    "NSRDB,1,-,45.0,8.0,{},250,1,w/m2\n"
    "Year,Month,Day,Hour,Minute,DHI,DNI,GHI,Temperature,Wind Speed,,"
)
NSRDB_ROW = "{moment:%Y,%m,%d,%H,%M},{dhi},{dni},{ghi},5.5,2.5,,"
# Each source: the zone of its hours, the minutes into an hour of its irradiance, and its text.
SOURCES = {
    "PVGIS EPW": ("UTC", [10.5], *epw(1, -0.825)),
    "EPW in its own zone": ("+01:00", [10.5], *epw(1, -0.825)),
    "PVGIS typical year": (
        "UTC",
        [10.5],
        PVGIS + "Irradiance Time Offset (h): 0.175\nmonth,year\n1,2018\n2,2020\n"
        "time(UTC),T2m,RH,G(h),Gb(n),Gd(h),WS10m",
        "{t:%Y%m%d:%H%M},5.5,80,{ghi},{dni},{dhi},2.5",
    ),
    "PVGIS series": (
        "UTC",
        [10],
        PVGIS + "Radiation database: SARAH3\n\nSlope: 30 deg. \nAzimuth: 0 deg. \n"
        "time,G(i),H_sun,T2m,WS10m,Int",
        "{moment:%Y%m%d:%H%M},{plane},0,5.5,2.5,0.0",
    ),
    "NSRDB": ("+01:00", [30], NSRDB.format(1), NSRDB_ROW),
    "NSRDB half hours": ("+05:30", [0, 30], NSRDB.format(5.5), NSRDB_ROW),
    "SolarAnywhere": (
        "+01:00",
        [30],
        '0,Turin  Italy,NA,1,45.0,8.0,250,"Data Version: 3.6 / Averaging: End of Period, 60",,,\n'
        "Date (MM/DD/YYYY),Time (HH:MM),ETR (W/m^2),GHI (W/m^2),DNI (W/m^2)),DHI (W/m^2),"
        "Dry-bulb (C),Wspd (m/s)",
        "{end:%m/%d/%Y,%H:%M},,{ghi},{dni},{dhi},5.5,2.5",
    ),
}


@pytest.mark.parametrize("name", SOURCES)
def test_each_source_has_the_sun_where_it_was_measured(tmp_path, name):
    zone, minutes, head, row = SOURCES[name]
    hours = pd.date_range("2020-02-28", periods=72, freq="h", tz=zone)  # with a leap day
    starts = hours.repeat(len(minutes))
    sky = clear_sky(starts + pd.to_timedelta(np.tile(minutes, len(hours)), unit="min"))
    lines = [
        row.format(t=t, end=t + hours.freq, hour=t.hour + 1, moment=moment, **values)
        for t, (moment, values) in zip(starts, sky.iterrows(), strict=True)
    ]
    legend = ["", "T2m: 2-m air temperature (degree Celsius)"] * name.startswith("PVGIS t")
    (path := tmp_path / "site.csv").write_text("\n".join([head, *lines, *legend]))
    weather = diffoid.read_weather(path)
    assert list(weather.time) == list(hours)
    expected = sky.plane.to_numpy().reshape(len(hours), -1).mean(1)
    assert weather.irradiance.numpy() == pytest.approx(expected, abs=0.5)
    assert {*weather.temperature.tolist(), *weather.wind_speed.tolist()} == {5.5, 2.5}
    if name == "PVGIS series":
        with pytest.raises(ValueError, match="pass tilt=30 and azimuth=180"):
            diffoid.read_weather(path, tilt=20)
