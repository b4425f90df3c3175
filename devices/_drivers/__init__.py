"""The protocols. Each gives points (single values), of which meters, batteries and loads are made.

To add one, write a module with a `DeviceProtocol`, and enter it in the table below.
"""

from ._bacnet import BACNET
from ._modbus import MODBUS_TCP
from ._modbus_rtu import MODBUS_RTU
from ._mqtt import MQTT
from ._obix import OBIX
from ._points import DeviceProtocol

PROTOCOLS: dict[str, DeviceProtocol] = {
    "modbus": MODBUS_TCP,
    "modbus-rtu": MODBUS_RTU,
    "bacnet": BACNET,
    "obix": OBIX,
    "mqtt": MQTT,
}
