"""Word links in Pharaoh's form, and their error rate against human ones."""


def cells(line, mark="-", base=0):
    return {tuple(int(n) - base for n in link.split(mark)) for link in line.split() if mark in link}


def error_rate(predicted, gold):
    hits = total = 0
    for links, line in zip(predicted, gold, strict=False):
        sure = cells(line, base=1)
        hits += len(links & sure) + len(links & (sure | cells(line, "p", 1)))
        total += len(links) + len(sure)
    return 100 * (1 - hits / total)
