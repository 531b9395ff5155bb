"""The rescue of stranded tasks knows Dask's internals. `test_lost_processes` shows it at work."""

import asyncio
from types import SimpleNamespace

from distmem.cluster import rescue


def test_a_scheduler_with_other_internals_loses_only_the_rescue(monkeypatch, caplog):
    monkeypatch.setattr(rescue, "PERIOD_MS", 1)

    async def run():
        await rescue.Rescue().start(SimpleNamespace(running=True))
        await asyncio.sleep(0.1)

    asyncio.run(run())
    assert [("may hang" in text, "unrunnable" in text) for text in caplog.messages] == [(True, True)]
