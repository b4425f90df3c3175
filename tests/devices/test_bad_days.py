"""A site on a full disk, with damaged files, a stuck bus or a clock that is set."""

import asyncio
import contextlib
import errno
import json
import os
from datetime import timedelta

import pytest
from equipment import ModbusDevice
from site_rig import MINUTE

from negawatt.devices import (
    BatteryPolicy,
    SimulatedBattery,
    SimulatedBuilding,
    SimulatedMeter,
    Site,
    load_site,
)
from negawatt.schemas import Opt


def building(device, more=""):
    link = f'links.a = {{ protocol = "modbus", host = "127.0.0.1", port = {device.port} }}\n'
    return link + f'loads.x = {{ link = "a", command.address = 12, offsets = [30], stages_kw = [9]{more} }}\n'


def fail_writes(patch):
    def no_space(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    patch.setattr("negawatt.devices._files.os.fsync", no_space)


async def test_a_disk_that_fills_during_an_event_does_not_hold_up_the_release(
    rig, site_file, tmp_path, caplog
):
    async with ModbusDevice({12: 230}) as device:
        await rig.start(site_file(building(device)))
        await rig.simple(1, 3, lead=2)
        await rig.until(3)
        journal = tmp_path / "site.overrides.json"
        with pytest.MonkeyPatch.context() as patch:
            fail_writes(patch)
            await rig.until(8)
            assert device.writes == [(12, [260]), (12, [230])]
            assert "cannot release" not in caplog.text
            assert json.loads(journal.read_text())["originals"]
        await rig.until(9)
        assert json.loads(journal.read_text())["originals"] == {}
        await rig.ven.stop()


async def test_no_setting_is_overwritten_until_the_journal_has_it(rig, site_file):
    async with ModbusDevice({12: 230}) as device:
        await rig.start(site_file(building(device)))
        await rig.simple(1, 10, lead=2)
        with pytest.MonkeyPatch.context() as patch:
            fail_writes(patch)
            await rig.until(4)
            assert device.writes == []
        await rig.until(8)
        assert device.writes == [(12, [260])]
        await rig.ven.stop()


async def test_the_journal_has_its_space_before_the_first_event(rig, site_file, tmp_path):
    async with ModbusDevice({12: 230}) as device:
        await rig.start(site_file(building(device)))
        assert [path.stat().st_size for path in tmp_path.glob("site.overrides.*")] == [4096] * 2
        await rig.ven.stop()


async def test_a_site_whose_disk_was_always_full_opts_out_until_it_can_shed(rig, site_file):
    async with ModbusDevice({12: 230}) as device:
        with pytest.MonkeyPatch.context() as patch:
            fail_writes(patch)
            await rig.start(site_file(building(device)))
            event = await rig.simple(1, 20, lead=3)
            await rig.until(4)
            assert (await rig.opt(event), device.writes) == (Opt.OUT, [])
        await rig.until(12)
        assert (await rig.opt(event), device.registers[12]) == (Opt.IN, 260)
        await rig.until(24)
        assert device.registers[12] == 230
        await rig.ven.stop()


@pytest.mark.parametrize(("lost", "opt"), [(1, Opt.IN), (2, Opt.OUT)])
async def test_the_vtn_is_told_when_no_device_is_left_as_an_event_starts(rig, lost, opt):
    loads = [SimulatedBuilding(hvac_kw=50), SimulatedBuilding(hvac_kw=50)]
    await rig.start(Site(loads=dict(zip("ab", loads, strict=True))))
    event = await rig.simple(1, 20)
    await rig.until(4)
    for load in loads[:lost]:
        load.online = False
    await rig.until(6)
    assert await rig.opt(event) is opt
    loads[0].online = True
    await rig.until(9)
    assert (await rig.opt(event), loads[0].stage) == (Opt.IN, 1)


async def test_later_events_need_no_free_space_and_the_journal_is_written_twice_for_each(
    rig, site_file, tmp_path
):
    def blocks():
        return {path.name: (path.stat().st_ino, path.stat().st_size) for path in tmp_path.glob("site.over*")}

    async with ModbusDevice({12: 230}) as device:
        await rig.start(site_file(building(device)))
        await rig.simple(1, 1, lead=2)
        await rig.simple(1, 10, lead=5)
        await rig.until(4)
        before, synced = blocks(), []
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("negawatt.devices._files.os.fsync", synced.append)
            await rig.until(30)
        assert (len(device.writes), blocks(), len(synced)) == (4, before, 4)
        await rig.ven.stop()


@pytest.mark.parametrize(
    ("damage", "with_copy", "more", "restored"),
    [
        (lambda text: b"", True, "", 230),
        (lambda text: text.strip()[:-1], False, "", 230),
        (lambda text: b"\xff" * 100, False, ", normal.address = 13", 225),
        (lambda text: b"\xff" * 100, False, "", 260),
    ],
    ids=["from-the-copy", "from-what-is-left", "from-the-normal-point", "lost"],
)
async def test_a_crash_with_a_damaged_journal(
    rig, site_file, tmp_path, caplog, damage, with_copy, more, restored
):
    journal, copy = tmp_path / "site.overrides.json", tmp_path / "site.overrides.json.copy"
    async with ModbusDevice({12: 230, 13: 225}) as device:
        await rig.start(site_file(building(device, more)))
        await rig.simple(1, 30, lead=0)
        await rig.until(3)
        at_crash = journal.read_bytes(), dict(device.registers)
        await rig.ven.stop()
        device.registers.update(at_crash[1])
        journal.write_bytes(damage(at_crash[0]))
        copy.write_bytes(at_crash[0] if with_copy else b"{")
        assert await load_site(tmp_path / "site.toml", recover=not with_copy).release()
        assert device.registers[12] == restored
        assert (tmp_path / "site.overrides.json.damaged").read_bytes() == damage(at_crash[0])
        assert ("check the equipment" in caplog.text) != with_copy
        load_site(tmp_path / "site.toml")


def test_a_damaged_peaks_file_is_set_aside_for_a_site_that_must_start(tmp_path, caplog):
    (path := tmp_path / "peaks.json").write_text("{")
    devices = {"meter": SimulatedMeter(1), "battery": SimulatedBattery(capacity_kwh=1)}
    Site(**devices, battery_policy=BatteryPolicy(target_kw=5), peaks_file=path, recover=True)
    assert [each.name for each in tmp_path.iterdir()] == ["peaks.json.damaged"]
    assert "peaks.json.damaged" in caplog.text


async def test_a_peak_is_written_down_once_the_disk_has_room(rig, tmp_path):
    battery = SimulatedBattery(capacity_kwh=10, soc=0)
    policy, path = BatteryPolicy(target_kw=100), tmp_path / "peaks.json"
    await rig.start(
        Site(meter=SimulatedMeter(200, battery), battery=battery, battery_policy=policy, peaks_file=path)
    )
    with pytest.MonkeyPatch.context() as patch:
        fail_writes(patch)
        await rig.until(20)
    assert not path.exists()
    await rig.until(32)
    assert json.loads(path.read_text())["peaks_kw"] == {"2027-07": 200}


async def test_a_clock_that_is_set_back_counts_no_energy_twice(rig, tmp_path):
    battery = SimulatedBattery(capacity_kwh=10, soc=1)
    policy, path = BatteryPolicy(target_kw=100), tmp_path / "peaks.json"
    await rig.start(
        Site(meter=SimulatedMeter(95, battery), battery=battery, battery_policy=policy, peaks_file=path)
    )
    await rig.until(13)
    rig.clock.step(-10 * MINUTE)
    await rig.clock.advance(30 * MINUTE)
    assert (battery.soc, path.exists()) == (1, False)


async def test_a_driver_that_ignores_its_cancellation_holds_up_no_release(rig):
    freed = asyncio.Event()

    class Stuck(SimulatedBuilding):
        async def shed(self, stage):
            while not freed.is_set():
                with contextlib.suppress(asyncio.CancelledError):
                    await freed.wait()
            await super().shed(stage)

    stuck, sound = Stuck(hvac_kw=50), SimulatedBuilding(hvac_kw=50)
    await rig.start(Site(loads={"stuck": stuck, "sound": sound}, timeout=timedelta(seconds=0.2)))
    await rig.simple(1, 3, lead=2)
    try:
        await rig.until(3)
        assert sound.stage == 1
        await rig.until(7)
        assert sound.stage == 0
    finally:
        freed.set()
    await rig.clock.settle()
    assert stuck.stage == 1  # the command has come through at last
    await rig.until(8)
    assert stuck.stage == 0


async def test_a_command_that_lands_after_its_time_out_is_released_again(rig):
    class Slow(SimulatedBuilding):
        async def shed(self, stage):
            await asyncio.Event().wait()

    load = Slow(hvac_kw=50)
    await rig.start(Site(loads={"slow": load}, timeout=timedelta(seconds=0.1)))
    await rig.simple(1, 0.1, lead=3)
    await rig.until(3.5)
    load.stage = 1  # as when a thread or a gateway carries on with it
    await rig.until(5)
    assert load.stage == 0


async def test_a_site_releases_with_no_ven_and_says_what_it_could_not_reach(rig):
    reached, cut_off = SimulatedBuilding(hvac_kw=50), SimulatedBuilding(hvac_kw=50)
    reached.stage = cut_off.stage = 2
    cut_off.online = False
    site = Site(loads={"reached": reached, "cut off": cut_off})
    assert (await site.release(), reached.stage, cut_off.stage) == (False, 0, 2)
    cut_off.online = True
    assert (await site.release(), cut_off.stage) == (True, 0)
    await rig.start(site)
    with pytest.raises(RuntimeError, match="is running"):
        await site.release()
