"""Reads YAML as text, lists and mappings alone, within limits that no real file comes near."""

from typing import Any

import yaml

from aosim.errors import InputError
from aosim.readers.files import DEEPEST, TOO_DEEP

_MOST_VALUES = 200_000  # with every alias written out


class _Loader(yaml.BaseLoader):
    """A YAML loader that counts the values and levels that each node stands for."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._depth = 0
        self._sizes = dict[int, tuple[int, int]]()

    def compose_node(self, parent: Any, index: Any) -> Any:
        is_alias = self.check_event(yaml.AliasEvent)
        self._depth += 1
        if self._depth > DEEPEST:
            raise InputError(TOO_DEEP)
        node: Any = super().compose_node(parent, index)
        self._depth -= 1
        if is_alias and id(node) not in self._sizes:
            raise InputError("has an alias within its own anchor, which never ends. Remove it.")
        if not is_alias:
            items = node.value if isinstance(node, yaml.CollectionNode) else []
            children = [x for item in items for x in (item if isinstance(item, tuple) else [item])]
            sizes = [(0, 0), *(self._sizes[id(child)] for child in children)]
            count = 1 + sum(x for x, _ in sizes)
            depth = 1 + max(x for _, x in sizes)
            self._sizes[id(node)] = count, depth
            if depth > DEEPEST:
                raise InputError(TOO_DEEP)
            if max(count, len(self._sizes)) > _MOST_VALUES:
                raise InputError(
                    f"has over {_MOST_VALUES:,} values, with its aliases written out. Check that "
                    "it is the right file."
                )
        return node

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        mapping = super().construct_mapping(node, deep)
        merged = mapping.pop("<<", [])
        for other in merged if isinstance(merged, list) else [merged]:
            if not isinstance(other, dict):
                raise InputError("has a merge key, <<, with no mapping to merge. Mend it.")
            mapping |= {key: value for key, value in other.items() if key not in mapping}
        return mapping


def load_yaml(text: str) -> Any:
    """The one document in `text`. No tag is acted on, and every scalar stays text."""
    try:
        documents = [document for document in yaml.load_all(text, _Loader) if document]
    except (yaml.YAMLError, OverflowError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"is not valid YAML: {' '.join(str(error).split())}. Mend it.") from None
    if len(documents) > 1:
        raise InputError("holds several YAML documents, parted by ---. Keep one.")
    return documents[0] if documents else {}
