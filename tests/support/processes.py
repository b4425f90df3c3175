"""Python programs as child processes, whose output a test can watch."""

import asyncio
import contextlib
import sys

from vtn_rig import eventually


class Process:
    """`lines` fills with its standard output, and `errors` with its standard error."""

    def __init__(self, process):
        self._process = process
        self.lines, self.errors = [], []
        self._readers = asyncio.gather(_read(process.stdout, self.lines), _read(process.stderr, self.errors))

    async def until(self, check):
        def holds():
            ended = self._readers.done()
            found = check()
            assert found or not ended, "\n".join(["the process ended:", *self.lines[-5:], *self.errors])
            return found

        return await eventually(holds)

    async def prints(self, words):
        return await self.until(lambda: next((line for line in self.lines if words in line), None))

    async def end(self, signal=9):
        if self._process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                self._process.send_signal(signal)
        await self._readers
        return await self._process.wait()


class Processes(contextlib.AsyncExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder = folder

    async def python(self, *arguments):
        command = [sys.executable, "-u", *map(str, arguments)]
        process = Process(
            await asyncio.create_subprocess_exec(*command, cwd=self.folder, stdout=-1, stderr=-1)
        )
        self.push_async_callback(process.end)
        return process


async def _read(stream, lines):
    async for line in stream:
        if line.endswith(b"\n"):  # else it was cut short by a kill
            lines.append(line.decode().rstrip())
