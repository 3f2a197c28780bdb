"""The leads of a race as an SVG chart: one row for each workload, and one dot for each seed."""

from math import ceil, floor, log2

LEFT, WIDTH, TOP, ROW = 130, 440, 34, 19


def chart(leads: dict[str, list[float]]) -> str:
    every = [lead for found in leads.values() for lead in found]
    low, high = floor(log2(min(*every, 1))), ceil(log2(max(*every, 2)))
    bottom = TOP + ROW * len(leads)

    def across(lead: float) -> str:
        return f"{LEFT + WIDTH * (log2(lead) - low) / (high - low):.1f}"

    def text(x: object, y: int, anchor: str, words: str) -> str:
        return f'<text x="{x}" y="{y}" text-anchor="{anchor}">{words}</text>'

    parts = ['<rect width="100%" height="100%" fill="white"/>']
    parts.append(text(LEFT + WIDTH / 2, 18, "middle", "The fastest peer's time over splitfit's"))
    for lead in (2.0**power for power in range(low, high + 1)):
        colour = "#222" if lead == 1 else "#ddd"
        parts.append(f'<path d="M{across(lead)} {TOP}V{bottom}" stroke="{colour}"/>')
        parts.append(text(across(lead), bottom + 16, "middle", f"{lead:g}x"))
    for row, (name, found) in enumerate(sorted(leads.items(), key=lambda item: -min(item[1]))):
        y = TOP + ROW * row + ROW // 2
        parts.append(text(LEFT - 10, y + 4, "end", name))
        parts.append(f'<path d="M{across(1)} {y}H{across(min(found))}" stroke="#9db8d9" stroke-width="3"/>')
        for lead in found:
            parts.append(
                f'<circle cx="{across(lead)}" cy="{y}" r="4" fill="{"#1f5fa8" if lead >= 1 else "#c33"}"/>'
            )
        parts.append(text(LEFT + WIDTH + 16, y + 4, "start", ", ".join(f"{lead:.1f}" for lead in found)))
    size = f'width="{LEFT + WIDTH + 90}" height="{bottom + 26}"'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">'
    return "\n".join([head, *parts, "</svg>\n"])
