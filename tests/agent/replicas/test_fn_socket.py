import socket

import pytest

from agent.replicas import fn_socket


async def test_a_link_that_appears_while_we_look_is_waited_for(tmp_path, monkeypatch):
    def look_then_link(folder):
        found = follow_links(folder)
        (folder / fn_socket.SOCKET_NAME).symlink_to("real")
        return found

    follow_links = fn_socket._follow_links
    monkeypatch.chdir(tmp_path)  # its whole path may be too long for a socket
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind("real")
        monkeypatch.setattr(fn_socket, "_follow_links", look_then_link)
        with pytest.raises(fn_socket.NotReady):
            await fn_socket.connect(tmp_path)
