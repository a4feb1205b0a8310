"""Plain-text tables."""


def format_table(rows: list[dict[str, str]]) -> str:
    """A Markdown table, aligned so that it also reads well in a terminal."""
    widths = {title: max(len(title), *(len(row[title]) for row in rows)) for title in rows[0]}
    lines = [{title: title for title in widths}, {title: "-" * width for title, width in widths.items()}]
    return "\n".join(
        "| " + " | ".join(line[title].ljust(width) for title, width in widths.items()) + " |"
        for line in lines + rows
    )
