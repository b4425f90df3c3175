"""Each transition of a job, on both databases."""

from datetime import timedelta

from aggregator import Aggregator, at

from negawatt.trading._store import _jobs

NOW, SECOND = at(14), timedelta(seconds=1)


async def test_a_job_has_one_holder_and_its_result_commits_once(database):
    def play(connection):
        def claim(node, seconds=0):
            return _jobs.claim(connection, ["test"], node, NOW + seconds * SECOND, 5)

        _jobs.schedule(connection, "test", ["x", "x"], NOW + 5 * SECOND)
        assert claim("a") == []
        _jobs.schedule(connection, "test", ["x"], NOW)
        _jobs.schedule(connection, "test", ["x"], NOW + 99 * SECOND)
        (first,) = claim("a")
        assert claim("b", 14) == []
        _jobs.renew(connection, ["test"], "a", NOW + 10 * SECOND)
        assert _jobs.next_due(connection, ["test"], "b", NOW) == NOW + 25 * SECOND
        (taken_over,) = claim("b", 25)
        assert _jobs.finish(connection, first) == "lost"

        _jobs.schedule(connection, "test", ["x"], NOW)
        assert _jobs.finish(connection, taken_over) == "outdated"
        (failing,) = claim("a")
        _jobs.postpone(connection, failing, NOW)
        assert claim("b", 4) == []
        (last,) = claim("b", 5)
        assert [_jobs.finish(connection, last) for _ in range(2)] == ["current", "lost"]

        _jobs.schedule(connection, "test", ["x"], NOW)
        (withdrawn,) = claim("a")
        _jobs.unschedule(connection, "test", "x")
        _jobs.schedule(connection, "test", ["x"], NOW)
        assert _jobs.finish(connection, withdrawn) == "lost"

    async with Aggregator(database) as firm:
        await firm.vtn.database.write(play)
