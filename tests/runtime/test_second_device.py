import json

from ..helpers import finish, start


def test_no_job_mixes_devices_and_no_step_waits_for_the_host():
    found = json.loads(finish(start("-m", "tests.runtime.second_device"))[0])
    assert found.pop("item") == 1
    assert "mixes devices" in found.pop("mixing")
    assert list(found.values()) == [0] * 8, found
