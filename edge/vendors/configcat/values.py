"""A setting's values. Each is wrapped in an object that names its type, as in `{"b": true}`."""

from typing import NamedTuple

from edge.engine.types import Json
from edge.vendors.shapes import required


class SettingType(NamedTuple):
    """One of the four types that a setting can have."""

    member: str
    """The member of the wrapper that holds the value."""
    python_type: type


SETTING_TYPES = {
    0: SettingType("b", bool),
    1: SettingType("s", str),
    2: SettingType("i", int),
    3: SettingType("d", float),
}
"""Each type, by the number in a setting's `t`."""


def unwrap_value(wrapper: Json, type_number: int) -> Json:
    setting_type = SETTING_TYPES[type_number]

    # JSON may write a float without a fraction.
    if setting_type.python_type is float and isinstance(wrapper, dict):
        number: Json = wrapper.get(setting_type.member)
        if type(number) in (int, float):
            return float(number)

    return required(wrapper, setting_type.member, setting_type.python_type)
