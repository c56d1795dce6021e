"""The tests' own fence, given made-up events: nothing here opens a socket."""

import pytest

from tests.network import Fence, absent


def test_the_fence_lets_through_this_machine_and_tests_that_ask():
    fence = Fence()
    fence("socket.getaddrinfo", ("localhost", 80))
    fence("socket.connect", (None, ("127.0.0.1", 80)))
    fence("socket.connect", (None, "a-unix-socket"))
    with pytest.raises(OSError, match="hub"):
        fence("socket.getaddrinfo", ("elsewhere.invalid", 443))
    fence.is_open = True
    fence("socket.getaddrinfo", ("hub.invalid", 443))
    assert fence.refused == ["elsewhere.invalid"]


@pytest.mark.parametrize(("ci", "outcome"), [("true", pytest.fail), ("", pytest.skip)])
def test_what_is_absent_is_skipped_except_in_ci(monkeypatch, ci, outcome):
    monkeypatch.setenv("CI", ci)
    with pytest.raises((pytest.fail.Exception, pytest.skip.Exception)) as raised:
        absent("no browser")
    assert raised.type is outcome.Exception
