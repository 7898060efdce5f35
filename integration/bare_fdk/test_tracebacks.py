"""What the FDK does for a server that is not our agent."""


def test_another_server_gets_no_traceback(start):
    response = start().call("fail(ValueError('order' + ' 17'))")
    assert response.status == 502
    assert "order 17" not in f"{response.body} {response.headers}"
