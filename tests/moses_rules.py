"""Moses's rules for jumps and orientations, one step at a time. Ranges include their ends."""

NAMES = {
    "msd": ["M", "S", "DL DR"],
    "mslr": ["M", "S", "DL", "DR"],
    "monotonicity": ["M", "S DL DR"],
    "leftright": ["M DR", "S DL"],
}


def column(kind, orientation):
    return next(k for k, names in enumerate(NAMES[kind]) if orientation in names.split())


def between(before, after):
    if after[0] == before[1] + 1:
        return "M"
    return "S" if before[0] == after[1] + 1 else "DR" if after[0] > before[1] else "DL"


def backward(ranges, step, hierarchical):
    """The block before is the longest run of phrases that merge into one range, two at a time."""
    if not step:
        return between((-1, -1), ranges[0])
    firsts = range(step) if hierarchical else [step - 1]
    block = next(filter(None, (merged(ranges[first:step]) for first in firsts)))
    return between(block, ranges[step])


def merged(ranges):
    if len(ranges) == 1:
        return ranges[0]
    for cut in range(1, len(ranges)):
        left, right = merged(ranges[:cut]), merged(ranges[cut:])
        if left and right and between(left, right) in ("M", "S"):
            return min(left[0], right[0]), max(left[1], right[1])
    return None


def forward(ranges, step, hierarchical):
    this, following = ranges[step : step + 2]
    plain = between(this, following)
    covered = {word for first, last in ranges[:step] for word in range(first, last + 1)}
    if hierarchical and plain == "DR" and this[1] + 1 not in covered:
        return "M"
    return "S" if hierarchical and plain == "DL" and this[0] - 1 not in covered else plain


def early_distortion(ranges):
    """The four cases of Moore and Quirk (2007)."""
    cost, covered, before = 0, set(), -1
    for first, last in ranges:
        prefix = min(set(range(99)) - covered) - 1
        length = last - first + 1
        if first == prefix + 1:
            pass
        elif last < before:
            cost += 2 * length
        else:
            cost += 2 * (first - max(before, prefix) - 1 + length)
        covered |= set(range(first, last + 1))
        before = last
    return cost
