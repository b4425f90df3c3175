"""A site and another client on a real broker, mosquitto."""

import asyncio
import contextlib
import getpass
import json
import subprocess

import aiomqtt
import pki
import pytest
from ports import free_port
from reference import system_program

from negawatt.schemas import Opt, Quality

SITE = "negawatt/site"


async def until(condition):
    async with asyncio.timeout(30):
        while not await condition():
            await asyncio.sleep(0.02)


class Broker:
    """mosquitto, with a client that keeps the last text of every topic in `seen`."""

    def __init__(self, folder):
        self.port = free_port()
        self.link = f'links.broker = {{ protocol = "mqtt", host = "127.0.0.1", port = {self.port} }}\n'
        self._config = folder / "mosquitto.conf"
        self._config.write_text(
            f"listener {self.port} 127.0.0.1\nallow_anonymous true\nuser {getpass.getuser()}\n"
        )

    def add_secure_listener(self, password):
        """Listen with TLS too, for the user `site` alone, and return that port."""
        port = free_port()
        passwords = self._config.with_name("passwords")
        subprocess.run(
            [system_program("mosquitto_passwd"), "-b", "-c", passwords, "site", password], check=True
        )
        self._config.write_text(
            f"per_listener_settings true\n{self._config.read_text()}listener {port} 127.0.0.1\n"
            f"certfile {pki.vtn().cert}\nkeyfile {pki.vtn().key}\npassword_file {passwords}\n"
        )
        return port

    async def start(self):
        self.seen, self._stack = {}, contextlib.AsyncExitStack()
        self._process = await asyncio.create_subprocess_exec(
            system_program("mosquitto"), "-c", self._config, stderr=asyncio.subprocess.DEVNULL
        )

        async def connected():
            with contextlib.suppress(aiomqtt.MqttError):
                self.client = await self._stack.enter_async_context(aiomqtt.Client("127.0.0.1", self.port))
                return True

        async def listen():
            async for message in self.client.messages:
                self.seen[message.topic.value] = message.payload.decode(errors="replace")

        await until(connected)
        await self.client.subscribe("#", qos=1)
        self._stack.callback(asyncio.create_task(listen()).cancel)

    async def stop(self):
        await self._stack.aclose()
        self._process.kill()
        await self._process.wait()

    async def shows(self, **texts):
        async def matches():
            return all(self.seen.get(f"{SITE}/{key}") == text for key, text in texts.items())

        await until(matches)


@pytest.fixture
async def broker(tmp_path):
    made = Broker(tmp_path)
    await made.start()
    yield made
    await made.stop()


async def test_signals_go_out_and_opt_outs_come_in(rig, site_file, broker, caplog):
    await rig.start(site_file(broker.link + 'mqtt.link = "broker"'))
    await broker.shows(availability="online", level="0", pending="OFF", price="None")
    event = await rig.simple(2, 30)
    await rig.until(3)
    await broker.shows(pending="ON", pending_start="2027-07-06T03:05:00+00:00", pending_level="2")
    await rig.until(5)
    signal = {"value": 2.0, "type": "level", "unit": None, "event_id": event}
    await broker.shows(level="2", active="ON", pending="OFF", **{"signals/SIMPLE": json.dumps(signal)})

    async def command(topic, text, level, opt):
        await broker.client.publish(f"{SITE}/{topic}", text, qos=1)
        await broker.shows(level=level)
        await rig.clock.settle()
        assert await rig.opt(event) is opt

    await broker.client.publish(f"{SITE}/opt_out/set", b"\xff perhaps", qos=1)
    await broker.client.publish(f"{SITE}/events/opt", '{"event_id": "other", "opt": "optOut"}', qos=1)
    await command("opt_out/set", "ON", "0", Opt.OUT)
    assert "takes ON or OFF" in caplog.text
    assert "knows no event 'other'" in caplog.text
    await command("opt_out/set", "off", "2", Opt.IN)
    await command("events/opt", json.dumps({"event_id": event, "opt": "optOut"}), "0", Opt.OUT)
    await command("events/opt", json.dumps({"event_id": event, "opt": "optIn"}), "2", Opt.IN)
    assert json.loads(broker.seen[f"{SITE}/events"])[0]["signals"][0]["intervals"] == [
        {"seconds": 1800, "value": 2}
    ]
    assert not any(topic.startswith("homeassistant") for topic in broker.seen)
    await rig.ven.stop()
    await broker.shows(availability="offline", level="0", active="OFF", **{"signals/SIMPLE": "null"})


async def test_home_assistant_is_told_of_each_entity_again_after_the_broker_restarts(rig, site_file, broker):
    await rig.start(site_file(broker.link + 'mqtt = { link = "broker", home_assistant = true }'))
    await broker.shows(availability="online")
    await broker.stop()
    await rig.simple(3, 30, lead=0)
    await rig.until(3)
    await broker.start()
    await broker.shows(availability="online", level="3", opt_out="OFF")
    configs = {
        topic: json.loads(text) for topic, text in broker.seen.items() if topic.startswith("homeassistant/")
    }
    assert len({config["unique_id"] for config in configs.values()}) == len(configs) == 16
    for config in configs.values():
        assert broker.seen[config["availability_topic"]] == "online"
        assert config["state_topic"] in broker.seen
    switch = next(config for topic, config in configs.items() if topic.startswith("homeassistant/switch/"))
    await broker.client.publish(switch["command_topic"], "ON", qos=1)
    await broker.shows(opt_out="ON", level="0")
    await rig.ven.stop()


async def test_the_broker_publishes_the_last_will_when_the_connection_breaks(rig, site_file, broker):
    connections = []

    async def relay(reader, writer):
        from_broker, to_broker = await asyncio.open_connection("127.0.0.1", broker.port)
        connections.extend([writer, to_broker])

        async def copy(source, sink):
            with contextlib.suppress(ConnectionError):
                while data := await source.read(4096):
                    sink.write(data)

        await asyncio.gather(copy(reader, to_broker), copy(from_broker, writer))

    network = await asyncio.start_server(relay, "127.0.0.1", 0)
    link = broker.link.replace(str(broker.port), str(network.sockets[0].getsockname()[1]))
    await rig.start(site_file(link + 'mqtt.link = "broker"'))
    await broker.shows(availability="online", events="[]")
    network.close()
    for connection in connections:
        connection.transport.abort()
    await broker.shows(availability="offline")
    await rig.ven.stop()


async def test_meter_values_come_in_and_an_old_one_is_not_reported(rig, site_file, broker, caplog):
    await broker.client.publish("meter", '{"power": [999000]}', qos=1, retain=True)
    point = '{ topic = "meter", field = "power.0", scale = 0.001, max_age_seconds = 200 }'
    text = 'mqtt.link = "broker"\nsite.report_every_seconds = 60\n'
    text += f'meter = {{ link = "broker", power_kw = {point} }}'
    await rig.start(site_file(broker.link + text))
    await broker.shows(availability="online")

    async def send(text, switch):
        await broker.client.publish("meter", text, qos=1)
        await broker.client.publish(f"{SITE}/opt_out/set", switch, qos=1)  # it arrives after the value
        await broker.shows(opt_out=switch)

    await rig.until(2.5)
    await send('{"power": [42500]}', "ON")
    await broker.shows(grid_kw="42.5")
    await rig.until(7.5)
    await send('{"power": "unavailable"}', "OFF")
    await rig.until(10)
    readings = await rig.readings("power")
    assert [each.value for each in readings if each.quality != Quality.BAD_COMM_FAILURE] == [42.5] * 3
    assert "has had no message for 200 s" in caplog.text
    assert "holds no JSON with the field power.0" in caplog.text
    await rig.ven.stop()


@pytest.mark.parametrize(
    ("password", "trusts_ca", "fault"),
    [("sesame-1", True, None), ("sesame-2", True, "Not authorized"), ("sesame-1", False, "verify failed")],
)
async def test_tls_and_a_password(rig, site_file, tmp_path, monkeypatch, caplog, password, trusts_ca, fault):
    async def is_logged():
        return fault in caplog.text

    broker = Broker(tmp_path)
    link = f'protocol = "mqtt", host = "127.0.0.1", port = {broker.add_secure_listener("sesame-1")}, '
    link += 'username = "site", password_env = "MQTT_PASSWORD", '
    link += f'ca = "{pki.vtn().ca}"' if trusts_ca else "tls = true"
    monkeypatch.setenv("MQTT_PASSWORD", password)
    await broker.start()
    try:
        await rig.start(site_file(f'links.broker = {{ {link} }}\nmqtt.link = "broker"'))
        await (until(is_logged) if fault else broker.shows(availability="online", level="0"))
        assert (bool(broker.seen), "sesame" in caplog.text) == (not fault, False)
        await rig.ven.stop()
    finally:
        await broker.stop()
