import sys

import pytest
from reference import ROOT

from negawatt.devices import ConfigError, load_site
from negawatt.ven import Ven

LINK = '[links.a]\nprotocol = "modbus"\nhost = "127.0.0.1"\n'
BACNET = '[links.a]\nprotocol = "bacnet"\nhost = "127.0.0.1"\n'
OBIX = '[links.a]\nprotocol = "obix"\nurl = "http://127.0.0.1/obix/"\n'
RTU = '[links.a]\nprotocol = "modbus-rtu"\ndevice = "/dev/ttyS9"\n'
MQTT = '[links.a]\nprotocol = "mqtt"\nhost = "127.0.0.1"\n'
METER = '[meter]\nlink = "a"\n'
LOAD = '[loads.x]\nlink = "a"\nstages_kw = [1]\n'
SIMULATED = '[meter]\ndriver = "simulated"\nbase_kw = 1\n[battery]\ndriver = "simulated"\ncapacity_kwh = 10\n'
BATTERY = """[control]
allow_export = true
[battery]
link = "a"
capacity_kwh = 100
max_charge_kw = 50
max_discharge_kw = 50
soc_percent.address = 1
power_kw.address = 2
"""


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/site*.toml")), ids=lambda path: path.name)
def test_the_examples_load_and_attach(path, monkeypatch):
    monkeypatch.setenv("OBIX_PASSWORD", "x")
    config = load_site(path)
    Ven("http://127.0.0.1:1", name=config.ven["name"], insecure_http=True).attach(config)
    assert all(config.ven[key].is_relative_to(path.parent) for key in ("cert", "state") if key in config.ven)


async def test_the_simulated_example_runs(rig):
    await rig.start(load_site(ROOT / "examples/site.toml"))
    await rig.simple(3, 30, lead=6)
    await rig.until(16)
    before, *_, during = (reading.value for reading in await rig.readings("power"))
    assert during < before - 100


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[meter", "not a TOML file"),
        ("format = 2", "format: must be 1"),
        ("meter = 3", "meter: must be a table"),
        ("[batery]", "batery: unknown key; did you mean battery?"),
        ("[ven]\nnmae = 'x'", "ven.nmae: unknown key; did you mean name?"),
        ("[ven]\nsign = 'no'", "ven.sign: must be a valid boolean"),
        (
            "[site]\nevery_seconds = 7",
            "site.every_seconds: must be from 1 to 300 seconds and divide 15 minutes",
        ),
        ("[links.a]\nprotocol = 'knx'", "links.a.protocol: must be"),
        ("[links.a]\nprotocol = 'modbus'", "links.a.host: is missing"),
        (LINK + "port = 70000", "links.a.port: must be less than or equal to 65535"),
        (METER + "power_kw.address = 1", "meter.link: there is no [links.a]"),
        (
            LINK + METER + "power_kw = { address = 1, link = 'b' }",
            "meter.power_kw.link: there is no [links.b]",
        ),
        (
            LINK + METER + "power_kw = { adress = 1 }",
            "meter.power_kw.adress: unknown key; did you mean address?",
        ),
        (LINK + METER + "power_kw = { address = 1, type = 'float' }", "meter.power_kw.type: must be 'int16'"),
        (LINK + METER + "power_kw = { address = 1, scale = 0 }", "meter.power_kw.scale: must not be 0"),
        (LINK + METER + "power_kw = { address = 1, scale = nan }", "meter.power_kw.scale: must be a finite"),
        (LINK + METER + "power_kw = { address = 65535, type = 'int32' }", "runs past the last register"),
        (LINK + BATTERY + "setpoint_kw.address = 3", "battery.setpoint_kw: cannot write -50"),
        (
            LINK + BATTERY + "setpoint_kw = { address = 3, type = 'int16', scale = 0.001 }",
            "does not fit int16",
        ),
        (
            LINK + LOAD + "values = [1]\ncommand = { address = 1, table = 'input' }",
            "loads.x.command: the input table",
        ),
        (LINK + LOAD + "command.address = 1", "loads.x: give either values or offsets"),
        (LINK + LOAD + "command.address = 1\nvalues = [1, 2]", "loads.x: stages_kw needs a figure for each"),
        (
            LINK + LOAD + "command.address = 1\nvalues = [9]\nmax_value = 5",
            "loads.x: values must lie between",
        ),
        (
            LINK + LOAD + "command.address = 1\nvalues = [1]\nmax_temperature_c = 27",
            "need the point temperature_c",
        ),
        (
            LINK + "".join(LOAD.replace("x", name) + "command.address = 1\nvalues = [1]\n" for name in "xy"),
            "loads.y.command: loads.x.command writes the same point",
        ),
        (
            LINK + LOAD.replace("[1]", "[2, 1]") + "command.address = 1\nvalues = [1, 2]",
            ": loads.x.stages_kw: must give",
        ),
        (BACNET + LOAD + "values = [1]\ncommand.object = 'av1'", "loads.x.command.object: 'av1' is not"),
        (BACNET + LOAD + "values = [1]\ncommand.object = 'analog-input,1'", "cannot be commanded"),
        (BACNET + LOAD + "values = [2]\ncommand.object = 'binary-value,1'", "cannot hold 2"),
        (
            BACNET + LOAD + "values = [1]\ncommand = { object = 'analog-value,1', priority = 1 }",
            "command.priority",
        ),
        (BACNET + METER + "driver = 'sunspec'", "meter.link: SunSpec needs a Modbus link"),
        (OBIX + "password_env = 'NEGAWATT_UNSET'", "links.a.password_env: the environment variable"),
        (OBIX + "ca = 'none.pem'", "links.a: ca: cannot load"),
        (
            OBIX + METER + "power_kw.href = 'http://127.0.0.1:2/p'",
            "meter.power_kw: href 'http://127.0.0.1:2/p' is not on the link's server",
        ),
        ("[battery]\ndriver = 'simulated'\ncapacity_kwh = 10", "control.allow_export: must be true"),
        (SIMULATED + "[control]\nstrategy = 'best'", "control.strategy: must be one of"),
        (SIMULATED + "[control]\nstrategy = 'forecast'", "control.strategy: forecast needs a tariff"),
        (RTU + RTU.replace("links.a", "links.b"), "links.b: another link uses /dev/ttyS9"),
        (RTU + METER + "power_kw = { address = 1, unit_id = 0 }", "unit_id must be from 1 to 247"),
        (MQTT + METER + "power_kw.topic = 'a/#'", "meter.power_kw.topic: must be one topic"),
        (MQTT + LOAD + "values = [1]\ncommand.topic = 'a'", "loads.x.command: an MQTT point is only read"),
        (LINK + "[mqtt]\nlink = 'a'", "mqtt.link: must name a link whose protocol is 'mqtt'"),
        ("[modbus_server]\nclients = ['plc']", "modbus_server.clients: 'plc' does not appear"),
        ("[modbus_server]\nsignals = ['PRICES']", "modbus_server.signals.0: 'PRICES' is not a signal"),
        (
            OBIX + LOAD + "values = [1]\ncommand = { href = 'a', override_seconds = 60 }",
            "at least three times",
        ),
        (LINK + "[battery]\ndriver = 'sunspec'\nlink = 'a'\nignore_alarms = ['DOOR']", "is no SunSpec alarm"),
        ("[control]\ntarget_kw = 100", "control.target_kw: needs a battery and a meter"),
        ("[site]\nstale_after_seconds = 0", "site.stale_after_seconds: must be above 0"),
        (
            "site.journal = 'gone/j.json'\n" + LINK + LOAD + "command.address = 1\nvalues = [1]",
            "site.journal: cannot write in",
        ),
        (SIMULATED + "min_soc = 0.9\nmax_soc = 0.2", "battery: min_soc (0.9) must be below max_soc"),
        (SIMULATED + "[control]\ntarget_kw = -1", "control.target_kw: must be above 0"),
        (SIMULATED + "[control]\nshaving_kwh = 'all'", "control.shaving_kwh: must be a valid number"),
        (SIMULATED + "[control]\ntariff = 'kepco'", "control.tariff: 'kepco' is neither"),
        ("[events]\nprice_levels = [3, 2]", "events.price_levels: must be"),
        (
            "[meter]\ndriver = 'modbus'",
            "meter.driver: must be 'points', 'sunspec', 'simulated' or 'module:Class'",
        ),
        ("[meter]\ndriver = 'no_such_module:X'", "meter.driver: cannot import"),
        (
            "[meter]\ndriver = 'negawatt.devices:SimulatedBattery'",
            "does not implement negawatt.devices.Meter",
        ),
        ("[meter]\ndriver = 'negawatt.devices:SimulatedMeter'", "missing a required argument: 'base_kw'"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_wrong_file_names_the_key_at_fault(site_file, text, message):
    with pytest.raises(ConfigError, match=r"site\.toml: ") as caught:
        site_file(text)
    assert message in str(caught.value)


def test_a_damaged_journal_is_not_ignored(site_file, tmp_path):
    (tmp_path / "site.overrides.json").write_text('{"format": 1, "orig')
    with pytest.raises(ConfigError, match=r"site\.journal: cannot read .* check the equipment"):
        site_file("")


@pytest.mark.parametrize("peaks", ['{"2027-07": NaN}', '{"July": 300}', '{"2027-07": "300"}', "{"])
def test_a_damaged_peaks_file_is_named(site_file, tmp_path, peaks):
    (tmp_path / "site.peaks.json").write_text(f'{{"format": 1, "peaks_kw": {peaks}}}')
    with pytest.raises(ConfigError, match=r"site\.peaks_file: cannot be read: .*site\.peaks\.json"):
        site_file((ROOT / "examples/site.toml").read_text(encoding="utf-8"))


def test_an_override_that_the_file_no_longer_names_is_reported(site_file, tmp_path, caplog):
    originals = '{"modbus://127.0.0.1:502/1/holding/12": 230}'
    (tmp_path / "site.overrides.json").write_text(f'{{"format": 1, "originals": {originals}}}')
    site_file(LINK + LOAD + "command.address = 12\nvalues = [1]")
    assert not caplog.text
    site_file(LINK + LOAD + "command.address = 13\nvalues = [1]")
    assert "holding/12 was left overridden" in caplog.text
    assert "raw value 230" in caplog.text


async def test_the_manuals_own_driver_works_from_a_site_file(rig, site_file, tmp_path, monkeypatch):
    manual = (ROOT / "docs/devices.md").read_text(encoding="utf-8").partition("## Writing a driver")[2]
    (tmp_path / "acme.py").write_text(manual.split("```python\n")[1].split("```")[0])
    monkeypatch.chdir(tmp_path)
    (tmp_path / "relay").write_text("0")
    await rig.start(site_file(manual.split("```toml\n")[1].split("```")[0].replace("/run/heater/", "")))
    assert (tmp_path / "relay").read_text() == "1"
    await rig.simple(1, 5)
    await rig.until(6)
    assert (tmp_path / "relay").read_text() == "0"
    await rig.until(10)
    assert (tmp_path / "relay").read_text() == "1"


def test_each_site_finds_the_driver_beside_its_own_file(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name in ("north", "south"):
        (folder := tmp_path / name).mkdir()
        (folder / "site_driver.py").write_text(
            "from negawatt.devices import SimulatedMeter\n"
            "class Meter(SimulatedMeter):\n"
            f"    def __init__(self): raise ValueError('the meter of {name}')\n"
        )
        (folder / "site.toml").write_text("meter.driver = 'site_driver:Meter'")
        with pytest.raises(ConfigError, match=f"the meter of {name}"):
            load_site(folder / "site.toml")
