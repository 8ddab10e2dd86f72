"""The transport for devices that cannot accept connections: every node dials one MQTT 5 broker."""

from importlib.util import find_spec

if find_spec("paho") is None:
    raise ImportError("it needs the `mqtt` extra: pip install 'paho-mqtt>=2.1,<3'")

from asyncfl_mqtt.transport import MqttTransport

__all__ = ["MqttTransport"]
