"""The written rules of the Siemens and the GE interpreter, held against the text of a sequence file.

This shares no code and no constant with the package, and does not use PyPulseq. Times are in µs.

Siemens: `checkTiming.m` and the spiral example of github.com/pulseq/pulseq, and PyPulseq's
`calc_adc_segments`. GE: `pge2-sequence-design-rules.md` of github.com/HarmonizedMRI/SequenceExamples-GE;
`opts.m`, `pns.m` and `checksegment.m` of HarmonizedMRI/pge2; `checkblocktiming.m`, `compareblocks.m` and
`constructvirtualsegment.m` of HarmonizedMRI/PulCeq.
"""

import hashlib
import itertools
import re
from types import SimpleNamespace as Event

import numpy as np
from scipy.signal import fftconvolve

HZ_PER_T = 42.576e6
LABELS = {
    "SLC",
    "SEG",
    "REP",
    "AVG",
    "SET",
    "ECO",
    "PHS",
    "LIN",
    "PAR",
    "NAV",
    "REV",
    "REF",
    "IMA",
    "NOISE",
    "TRID",
}
# Chronaxie in µs, and the slew rate in T/m/s that stimulates if it lasts: the most sensitive of GE's coils.
COILS = [(360, 20.0 / 0.324), (334, 23.4 / 0.333), (642.4, 17.9 / 0.310)]
# By how much GE delays pulses and samples, in the examples and on one scanner.
LATENESS = [(100, 100), (148, 156)]
SEGMENT_GAP = 12 + 105


class File:
    def __init__(self, text):
        self.text = text
        parts = re.split(r"^(\[[A-Z]+\]|extension \w+)(?: \d+)?$", text, flags=re.MULTILINE)[1:]
        self.tables = {
            name.strip("[]"): [row.split() for row in body.splitlines() if row.strip() and row[0] != "#"]
            for name, body in zip(parts[::2], parts[1::2], strict=True)
        }
        self.is_new = dict(self.tables["VERSION"])["minor"] == "5"
        self.raster = {
            row[0].removesuffix("Time").removesuffix("Raster"): round(1e6 * float(row[1]), 6)
            for row in self.tables["DEFINITIONS"]
            if "Raster" in row[0]
        }
        self.shapes = dict(self._shapes())
        self.pulses, self.adcs = dict(self._pulses()), dict(self._adcs())
        self.gradients = dict(self._gradients())
        labels = {int(id_): (name, int(value)) for id_, value, name in self.tables["extension LABELSET"]}
        links, self.blocks = {int(row[0]): row[2:] for row in self.numbers("EXTENSIONS")}, []
        for _, steps, rf, *axes, adc, link in np.array(self.tables["BLOCKS"], int).tolist():
            own = {}
            while link:
                label, link = links[link]
                own |= dict([labels[label]])
            duration = steps * self.raster["BlockDuration"]
            self.blocks.append(Event(duration=duration, rf=rf, axes=tuple(axes), adc=adc, labels=own))

    def numbers(self, table):
        return [[float(word) for word in row if not word.isalpha()] for row in self.tables.get(table, [])]

    def _shapes(self):
        words = [word for row in self.tables["SHAPES"] for word in row]
        for stored in " ".join(words).split("shape_id")[1:]:
            id_, _, count, *values = stored.split()
            values, steps, at = [float(value) for value in values], [], 0
            while len(values) != int(count) and at < len(values):
                # A value that comes twice is followed by how often it comes again.
                is_run = values[at : at + 1] == values[at + 1 : at + 2]
                steps += [values[at]] * (2 + int(values[at + 2]) if is_run else 1)
                at += 3 if is_run else 1
            yield int(id_), np.cumsum(steps) if steps else np.array(values)

    def _pulses(self):
        for id_, hz, size, phase, timing, *rest in self.numbers("RF"):
            count, delay = len(self.shapes[size]), rest[self.is_new]
            times = self.raster["Radiofrequency"] * (
                self.shapes[timing] if timing else np.arange(count) + 0.5
            )
            end, form = delay + times[-1] + times[0], (size, phase, timing, delay)
            yield id_, Event(peak=hz * self.shapes[size].max(), start=delay, end=end, times=times, form=form)

    def _adcs(self):
        for id_, count, dwell_ns, delay, *_ in self.numbers("ADC"):
            end, form = delay + count * dwell_ns / 1000, (count, dwell_ns, delay)
            yield id_, Event(count=count, dwell=dwell_ns / 1000, start=delay, end=end, form=form)

    def _gradients(self):
        for id_, hz, *ramps, delay in self.numbers("TRAP"):
            times, values = np.cumsum([delay, *ramps]), np.array([0, hz, hz, 0]) / HZ_PER_T
            yield id_, Event(times=times, values=values, steps=[delay, *ramps], form=(*ramps, delay))
        for id_, hz, *_, shape, timing, delay in self.numbers("GRADIENTS"):
            assert not timing
            step, samples = self.raster["Gradient"], hz * self.shapes[shape] / HZ_PER_T
            times = delay + step * np.array([0, *np.arange(len(samples)) + 0.5, len(samples)])
            yield id_, Event(times=times, values=np.pad(samples, 1), steps=[delay, step], form=(shape, delay))

    def segments(self):
        starts = [index for index, block in enumerate(self.blocks) if "TRID" in block.labels]
        return [self.blocks[start:end] for start, end in itertools.pairwise([*starts, len(self.blocks)])]


def on(raster, *times):
    steps = np.hstack(times) / raster
    return bool(np.abs(steps - np.round(steps)).max(initial=0) < 1e-6)


def broken(text, vendor, mt_m, t_m_s, ut):
    """The names of the rules that the file breaks, on a scanner with these limits."""
    file = File(text)
    rules = itertools.chain(
        _of_any(file, mt_m, t_m_s, ut), {"siemens": _of_siemens, "ge": _of_ge}[vendor](file)
    )
    return {name for name, holds in rules if not holds}


def _of_any(file, mt_m, t_m_s, ut):
    signed, _, signature = file.text.partition("\n[SIGNATURE]")
    yield "signature", hashlib.md5(signed.encode()).hexdigest() in signature
    # Files hold six digits.
    for one in file.gradients.values():
        yield "gradient", 1000 * np.abs(one.values).max() <= (1 + 1e-5) * mt_m
        yield "slew", np.all(1e6 * np.abs(np.diff(one.values)) <= (1 + 1e-5) * t_m_s * np.diff(one.times))
    for one in file.pulses.values():
        yield "B1", 1e6 * one.peak / HZ_PER_T <= (1 + 1e-5) * ut
    for block in file.blocks:
        ends = [file.gradients[id_].times[-1] for id_ in block.axes if id_]
        ends += [table[id_].end for table, id_ in [(file.pulses, block.rf), (file.adcs, block.adc)] if id_]
        yield "events within their block", max(ends, default=0) <= block.duration + 1e-6
        yield "known labels", block.labels.keys() <= LABELS


def _of_siemens(file):
    yield "rasters", file.raster == {"Adc": 0.1, "BlockDuration": 10, "Gradient": 10, "Radiofrequency": 1}
    for one in file.gradients.values():
        yield "gradient raster", on(10, *one.steps)
    for one in file.pulses.values():
        yield "RF raster", on(1, one.start, np.diff(one.times))
        yield "RF samples", len(one.times) <= 8192
    for one in file.adcs.values():
        yield "ADC raster", on(0.1, one.dwell) and on(1, one.start)
        yield "ADC samples", one.count <= 8192 and one.count % 4 == 0
    for block in file.blocks:
        if rf := file.pulses.get(block.rf):
            yield "RF dead times", rf.start >= 100 and rf.end + 30 <= block.duration + 1e-6
        if adc := file.adcs.get(block.adc):
            yield "ADC dead times", adc.start >= 10 and adc.end + 10 <= block.duration + 1e-6


def _of_ge(file):
    steps = {"Adc": 2, "BlockDuration": 4, "Gradient": 4, "Radiofrequency": 2}
    yield "rasters", all(on(step, file.raster[name]) for name, step in steps.items())
    for one in file.gradients.values():
        yield "gradient raster", on(4, *one.steps)
    for one in file.pulses.values():
        yield "RF raster", on(2, one.start, np.diff(one.times))
    for one in file.adcs.values():
        yield "ADC raster", on(2, one.dwell) and on(1, one.start)
    yield "TRID on the first block", "TRID" in file.blocks[0].labels
    by_id = {}
    for segment in file.segments():
        by_id.setdefault(segment[0].labels["TRID"], []).append(segment)
    for id_, instances in by_id.items():
        yield "TRID above 0", id_ > 0
        is_alike = len({tuple(_structure(file, block) for block in one) for one in instances}) == 1
        yield "one structure for each TRID", is_alike
        if is_alike:
            yield from _of_dead_times(file, instances)
    yield "nerve stimulation", stimulation(file) <= 0.8


def _structure(file, block):
    tables = file.pulses, file.adcs, *[file.gradients] * 3
    ids = block.rf, block.adc, *block.axes
    forms = (table[id_].form if id_ else None for table, id_ in zip(tables, ids, strict=True))
    return (block.duration, *forms) if any(ids) else "delay"


def _of_dead_times(file, instances):
    """Pulses, samples and waits of changing length are all commanded over one line, one at a time."""
    durations = np.array([[block.duration for block in one] for one in instances])
    edges = np.cumsum([0, *durations.min(0)])
    for rf_wait, adc_wait in LATENESS:
        busy = [(start, start + 4) for start in edges[:-1][np.ptp(durations, axis=0) > 0]]
        for block, start in zip(instances[0], edges, strict=False):
            if rf := file.pulses.get(block.rf):
                busy.append((start + rf_wait + rf.start - 72, start + rf_wait + rf.end + 56))
            if adc := file.adcs.get(block.adc):
                busy.append((start + adc_wait + adc.start - 40, start + adc_wait + adc.end))
        yield "dead times apart", all(a[1] <= b[0] for a, b in itertools.pairwise(sorted(busy)))
        yield "dead times within the segment", all(start >= 0 and end <= edges[-1] for start, end in busy)


def stimulation(file, coils=COILS):
    """The peak over all segments, each from rest, in the model of IEC 60601-2-33."""
    peak = 0.0
    # After 15 ms nothing is left.
    for blocks in {tuple((min(b.duration, 15_000), b.axes) for b in one) for one in file.segments()}:
        edges = np.cumsum([0, *(duration for duration, _ in blocks)])
        times, axes = np.arange(2, edges[-1] + 4, 4), []
        for axis in range(3):
            own = [
                (at, file.gradients[ids[axis]])
                for at, (_, ids) in zip(edges, blocks, strict=False)
                if ids[axis]
            ]
            corners = [
                np.hstack([0, *(at + one.times for at, one in own)]),
                np.hstack([0, *(one.values for _, one in own)]),
            ]
            axes.append(np.diff(np.interp(times, *corners), prepend=0) / 4e-6)
        for chronaxie, least in coils:
            response = 4 * chronaxie / (chronaxie + np.arange(4, 20 * chronaxie, 4)) ** 2 / least
            peak = max(peak, np.linalg.norm(fftconvolve(axes, [response], axes=1), axis=0).max())
    return peak
