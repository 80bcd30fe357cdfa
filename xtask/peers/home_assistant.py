"""Runs Home Assistant's core for `cargo xtask interop`.

Usage: home_assistant.py FOLDER MQTT_PORT HTTP_PORT. It prints `ready`. Then it answers each line of
JSON on standard input, `{"ask": METHOD, ...arguments}`, with one line, until the input ends.
"""

import asyncio
import json
import logging
import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

# These must be imported first, or Home Assistant's own modules import each other in a circle.
from homeassistant import bootstrap, config_entries, core, core_config, loader, setup
from homeassistant.helpers import device_registry, recorder


class Complaints(logging.Handler):
    """Keeps everything that is logged as a warning or worse."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.lines: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.lines.append(f"{record.name}: {self.format(record)}")


class Questions:
    def __init__(self, hass: core.HomeAssistant, complaints: Complaints) -> None:
        self.hass = hass
        self.log = complaints
        self.started = datetime.now(UTC)

    async def states(self) -> dict[str, Any]:
        return {state.entity_id: dict(state.attributes, state=state.state) for state in self.hass.states.async_all()}

    async def devices(self) -> dict[str | None, list[str | None]]:
        known = device_registry.async_get(self.hass).devices.values()
        return {one.name: [one.manufacturer, one.model, one.serial_number, one.sw_version] for one in known}

    async def call(self, domain: str, service: str, data: dict[str, Any]) -> None:
        await self.hass.services.async_call(domain, service, data, blocking=True)

    async def complaints(self) -> list[str]:
        return self.log.lines

    async def energy_issues(self, preferences: Any) -> list[Any]:
        from homeassistant.components.energy import data, validate
        from homeassistant.components.recorder.tasks import StatisticsTask

        # The validator wants statistics to exist, which otherwise takes up to five minutes.
        now = datetime.now(UTC)
        period = now.replace(minute=now.minute // 5 * 5, second=0, microsecond=0)
        database = recorder.get_instance(self.hass)
        database.queue_task(StatisticsTask(period, fire_events=False))
        await asyncio.to_thread(database.block_till_done)
        manager = await data.async_get_manager(self.hass)
        await manager.async_update(preferences)
        report = (await validate.async_validate(self.hass)).as_dict()
        return [issue for group in report.values() for issues in group for issue in issues]

    async def sums(self) -> dict[str, float]:
        """What the statistics book for each counter, from the start until now."""
        from homeassistant.components.sensor.recorder import compile_statistics

        def compile_now() -> dict[str, float]:
            with recorder.session_scope(hass=self.hass, read_only=True) as session:
                compiled = compile_statistics(self.hass, session, self.started, datetime.now(UTC))
            counters = (row for row in compiled.platform_stats if "sum" in row["stat"])
            return {row["meta"]["statistic_id"]: row["stat"]["sum"] for row in counters}

        database = recorder.get_instance(self.hass)
        await database.async_block_till_done()
        return await database.async_add_executor_job(compile_now)


async def start(folder: Path, mqtt_port: int, http_port: int) -> core.HomeAssistant:
    folder.mkdir(exist_ok=True)
    (folder / "configuration.yaml").touch()
    hass = core.HomeAssistant(str(folder))
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await bootstrap.async_load_base_functionality(hass)
    await core_config.async_process_ha_core_config(hass, {"time_zone": "UTC", "unit_system": "metric"})
    recorder.async_initialize_recorder(hass)
    settings: dict[str, dict[str, Any]] = {
        "http": {"server_host": ["127.0.0.1"], "server_port": http_port},
        "recorder": {"commit_interval": 0},
    }
    for integration in ["homeassistant", *settings, "mqtt", "energy"]:
        if not await setup.async_setup_component(hass, integration, settings):
            raise RuntimeError(f"{integration} did not start")
    await hass.async_start()
    # `sums` starts from nothing, so the recorder's own five-minute runs must not come between.
    database = recorder.get_instance(hass)
    await database.async_recorder_ready.wait()
    database._periodic_listener()
    database._periodic_listener = None
    # After a restart, the broker is known from the folder.
    if not hass.config_entries.async_entries("mqtt"):
        flows = hass.config_entries.flow
        form = await flows.async_init("mqtt", context={"source": config_entries.SOURCE_USER})
        await flows.async_configure(form["flow_id"], {"broker": "127.0.0.1", "port": mqtt_port})
    return hass


async def main(folder: str, mqtt_port: str, http_port: str) -> None:
    complaints = Complaints()
    logging.getLogger().addHandler(complaints)
    hass = await start(Path(folder), int(mqtt_port), int(http_port))
    questions = Questions(hass, complaints)
    print("ready", flush=True)
    while line := await asyncio.to_thread(sys.stdin.readline):
        arguments = json.loads(line)
        answer = await getattr(questions, arguments.pop("ask"))(**arguments)
        print(json.dumps(answer, default=str), flush=True)
    await hass.async_stop(force=True)


asyncio.run(main(*sys.argv[1:]))
