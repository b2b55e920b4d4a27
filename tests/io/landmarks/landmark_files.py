"""One array of (subjects, landmarks, dim), written as each format's own programs would."""

import json

import numpy as np


def ids_of(shapes):
    return [f"s{i + 1:02}" for i in range(len(shapes))]


def line(values, separator=" "):
    return separator.join(repr(float(value)) for value in np.ravel(values))


def long_table(shapes, ids=None, groups=None):
    groups = groups or ["control" if i < len(shapes) // 2 else "patient" for i in range(len(shapes))]
    rows = [
        f"{name},{group},{i + 1},{line(point, ',')}"
        for name, group, shape in zip(ids or ids_of(shapes), groups, shapes, strict=True)
        for i, point in enumerate(shape)
    ]
    return "\n".join([f"subject,group,landmark,{','.join('xyz'[: shapes.shape[2]])}", *rows, ""])


def wide_table(shapes, name="{axis}{number}"):
    axes = "xyz"[: shapes.shape[2]]
    columns = [name.format(axis=axis, number=i + 1) for i in range(shapes.shape[1]) for axis in axes]
    rows = [f"{name},F,{line(shape, ',')}" for name, shape in zip(ids_of(shapes), shapes, strict=True)]
    return "\n".join([",".join(["ID", "sex", *columns]), *rows, ""])


def tps(shapes):
    key = "LM3" if shapes.shape[2] == 3 else "LM"
    return "".join(
        "\n".join(
            [f"{key}={len(shape)}", *map(line, shape * 4), "IMAGE=a.jpg", f"ID={name}", "SCALE=0.25", ""]
        )
        for name, shape in zip(ids_of(shapes), shapes, strict=True)
    )


def nts(shapes, placing="L"):
    rows = [
        {"L": "{0}", "B": "{1} {0}", "E": "{0} {1}"}[placing].format(line(shape), name)
        for name, shape in zip(ids_of(shapes), shapes, strict=True)
    ]
    header = f"1 {len(shapes)}{placing} {shapes[0].size} 1 -999 DIM={shapes.shape[2]}"
    return "\n".join(['" a comment', header, *(ids_of(shapes) if placing == "L" else []), *rows, ""])


def morphologika(shapes):
    counts = zip(("individuals", "landmarks", "dimensions"), shapes.shape, strict=True)
    points = [text for shape in shapes for text in ("' next", *map(line, shape))]
    head = [f"[{name}]\n{count}" for name, count in counts]
    groups = f"[groups]\nold 1 young {len(shapes) - 1}"
    return "\n".join(
        [*head, "[names]", *ids_of(shapes), groups, "[rawpoints]", *points, "[wireframe]\n1 2\n"]
    )


def fcsv(shape, system="RAS", labels=None):
    stored = shape * [-1, -1, 1] if system in ("LPS", "1") else shape
    labels = labels or [f"F-{i + 1}" for i in range(len(shape))]
    rows = [f"{i},{line(point, ',')},0,0,0,1,1,1,0,{labels[i]},,,2,0" for i, point in enumerate(stored)]
    columns = "# columns = id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID"
    return "\n".join(
        ["# Markups fiducial file version = 5.2", f"# CoordinateSystem = {system}", columns, *rows, ""]
    )


def markups(shape, system="LPS"):
    stored = shape * [-1, -1, 1] if system == "LPS" else shape
    points = [{"label": f"F-{i + 1}", "position": point} for i, point in enumerate(stored.tolist())]
    return json.dumps(
        {"markups": [{"type": "Fiducial", "coordinateSystem": system, "controlPoints": points}]}
    )


def own_table(shape, header="x,y,z"):
    return "\n".join([header, *(line(point, ",") for point in shape), ""])


WHOLE_COHORT = {
    "long.csv": long_table,
    "wide.csv": wide_table,
    "named.csv": lambda shapes: wide_table(shapes, "LM{number}_{axis}"),
    "all.tps": tps,
    "listed.nts": nts,
    "begun.nts": lambda shapes: nts(shapes, "B"),
    "ended.nts": lambda shapes: nts(shapes, "E"),
    "morphologika.txt": morphologika,
}
ONE_SUBJECT = {
    "ras.fcsv": fcsv,
    "0.fcsv": lambda shape: fcsv(shape, "0"),
    "lps.fcsv": lambda shape: fcsv(shape, "LPS"),
    "1.fcsv": lambda shape: fcsv(shape, "1"),
    "lps.mrk.json": markups,
    "ras.mrk.json": lambda shape: markups(shape, "RAS"),
    "xyz.csv": own_table,
    "lps.csv": lambda shape: own_table(shape * [-1, -1, 1], "l,p,s"),
    "bare.txt": lambda shape: "\n".join(map(line, shape)),
    "single.nts": lambda shape: "\n".join([f"1 {len(shape)} 3 0 dim=3", *map(line, shape)]),
}
