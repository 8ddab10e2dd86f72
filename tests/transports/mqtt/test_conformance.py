import pytest

from asyncfl.testing import TransportSuite


class TestMqtt(TransportSuite):
    transport = "mqtt"

    @pytest.fixture(autouse=True)
    def _with_a_broker(self, broker):
        self._url = broker.url

    def settings(self, node):
        return {"broker": self._url}
