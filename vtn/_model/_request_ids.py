"""The requestIDs of the VTN's own messages. One may name a topic, such as the report request it is about."""

from ._validation import new_id

_OUR_MARK = "vtn-"


def new_request_id(topic: object = "") -> str:
    return f"{topic_prefix(topic)}{new_id()}"


def topic_prefix(topic: object) -> str:
    return f"{_OUR_MARK}{topic}-" if topic else _OUR_MARK


def is_our_request_id(text: str) -> bool:
    return text.startswith(_OUR_MARK)
