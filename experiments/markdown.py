"""The parts that all reports have."""

from collections.abc import Iterable, Mapping


def markdown_table(header: list[str], rows: Iterable[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(c.replace('|', '/') for c in line)} |" for line in lines)


def machine_lines(descriptions: Iterable[Mapping[str, str]]) -> list[str]:
    """One for each different machine."""
    lines = (", ".join(map(" ".join, facts.items())) + "." for facts in descriptions if facts)
    return list(dict.fromkeys(lines))
