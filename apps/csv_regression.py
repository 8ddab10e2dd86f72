"""Logistic regression across sites, each of which keeps its own CSV file. The server has none.

    asyncfl run apps/csv_regression.py --nodes 4    # a server, and the three sample sites
    asyncfl run apps/csv_regression.py --nodes 3 --set 'data=clinic-{id}.csv' --set label=readmitted

`{id}` stands for the node's id. The label column has two values, and every other column is a feature
unless `ignore` names it. sites/README.md credits the sample data.
"""

from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import NonNegativeFloat, PositiveInt
from spreadsheet import Table, column_name, read_table

import asyncfl
from asyncfl import strategies

Vector = NDArray[np.float64]
SAMPLE = Path(__file__).parent / "sites" / "site-{id}.csv"


def summarize(table: Table) -> dict[str, Any]:
    """All that a site tells of its rows before training."""
    rows = np.array(table.rows)
    moments = {"count": len(rows), "mean": rows.mean(axis=0), "variance": rows.var(axis=0)}
    return {"columns": table.columns, "ignored": table.ignored, "labels": sorted(set(table.labels)), **moments}


def agree(sites: dict[int, dict[str, Any]], ignore: tuple[str, ...]) -> dict[str, Any]:
    """The columns, the labels, and the mean and deviation that the rows would have if pooled."""
    for name in ignore:
        if not any(column_name(name) in site["ignored"] for site in sites.values()):
            raise asyncfl.UsageError(f"ignore names {name!r}, but no site has such a column")
    columns = sorted({name for site in sites.values() for name in site["columns"]})
    for id, site in sites.items():
        if lacking := [name for name in columns if name not in site["columns"]]:
            other = next(other for other in sites if lacking[0] in sites[other]["columns"])
            raise asyncfl.UsageError(
                f"node {other}'s file has a column {lacking[0]!r}, and node {id}'s has not: "
                f"rename it, or leave it out with --set ignore={lacking[0]!r}"
            )
    labels = sorted({label for site in sites.values() for label in site["labels"]})
    if len(labels) != 2:
        seen = "; ".join(f"node {id} has {site['labels']}" for id, site in sites.items())
        raise asyncfl.UsageError(f"the label must have the same two values everywhere, but {seen}")
    counts, means, variances = ([site[key] for site in sites.values()] for key in ("count", "mean", "variance"))
    mean = np.average(means, axis=0, weights=counts)
    deviation = np.sqrt(np.average(variances + (means - mean) ** 2, axis=0, weights=counts))
    varies = deviation > 1e-12 * np.abs(mean)  # a constant column deviates by rounding alone
    return {"columns": columns, "positive": labels[1], "mean": mean, "scale": np.where(varies, deviation, np.inf)}


def train(model: Vector, features: Vector, truth: Vector, l2: float, steps: int) -> tuple[Vector, dict[str, float]]:
    """Gradient descent on the mean log loss. The metrics are of the model as it came."""
    scores = features @ model
    metrics = {"loss": np.mean(np.logaddexp(0, scores) - truth * scores), "accuracy": np.mean((scores > 0) == truth)}
    rate = 1 / (len(model) / 4 + l2)  # with scaled features, the pooled loss curves no more sharply than this
    for _ in range(steps):
        chance = (1 + np.tanh(features @ model / 2)) / 2
        model = model - rate * (features.T @ (chance - truth) / len(truth) + l2 * np.r_[model[:-1], 0])
    return model, metrics


async def announce(node: asyncfl.Node, value: Any) -> Any:
    """The server's value, on every node."""
    return await node.fl_centralized(lambda pdata, updates: value, lambda ldata, pdata, msg: msg, value)


async def main(
    node: asyncfl.Node,
    data: Path = SAMPLE,
    label: str = "diagnosis",
    ignore: tuple[str, ...] = (),
    decimal: Literal["point", "comma"] | None = None,
    encoding: str | None = None,
    rounds: PositiveInt = 200,
    steps: PositiveInt = 1,
    l2: NonNegativeFloat = 0.01,
) -> dict[str, Any]:
    if node.size < 2 or (data == SAMPLE and (node.size > 4 or node.server_id)):
        raise asyncfl.UsageError("this needs a server and a node for each site; the sample's sites are nodes 1 to 3")
    path = Path(str(data).replace("{id}", str(node.id))).expanduser()
    table = None if node.is_server else read_table(path, label, ignore, decimal, encoding)

    async def gather(pdata: None, updates: asyncfl.Updates) -> dict[int, Any]:
        return dict(zip(updates.senders, updates, strict=True))

    summaries = await node.fl_centralized(gather, lambda ldata, pdata, msg: summarize(pdata), None, table)
    terms = await announce(node, agree(summaries, ignore) if node.is_server else None)

    examples = None
    if table is not None:
        scaled = (np.array(table.rows) - terms["mean"]) / terms["scale"]
        examples = np.c_[scaled, np.ones(len(scaled))], np.array(table.labels) == terms["positive"]

    async def client(ldata: Any, pdata: tuple[Vector, Vector], model: Vector) -> tuple[Vector, int, dict[str, float]]:
        model, metrics = train(model, *pdata, l2, steps)
        return model, len(pdata[1]), metrics

    untrained = np.zeros(len(terms["columns"]) + 1)
    model = await node.fl_centralized(strategies.FedAvgM(), client, untrained, examples, rounds)
    model = await announce(node, model)

    coefficients = model[:-1] / terms["scale"]  # in the files' own units
    return {
        "predicts": terms["positive"],
        "intercept": float(model[-1] - coefficients @ terms["mean"]),
        "coefficients": dict(zip(terms["columns"], coefficients.tolist(), strict=True)),
    }
