from asyncfl.testing import TransportSuite


class TestMemory(TransportSuite):
    transport = "memory"


class TestTcp(TransportSuite):
    transport = "tcp"


class TestTcpWithASecret(TransportSuite):
    transport = "tcp"

    def settings(self, node):
        return {"secret": "shared by these nodes"}
