"""Sweeps of packet loss, and their plots."""

import numpy as np
import pytest
from conftest import few_paths, warns
from helpers.cells import CELL
from helpers.sweeps import run, table

import pymanopt_mras as mras
from pymanopt_mras import plots
from pymanopt_mras.experiments import report

SMALL = {"setting": "busy", "scenario": CELL | {"channel": few_paths()}, "trials": 1}


def nobody(system, received):
    return [], []


def delivered(trial, result, reception):
    return len(reception.payloads)


def worst_sinr(trial, result, data):
    return data.sinr_db.min()


def test_every_method_gets_a_packet_loss_and_a_failed_measure_costs_only_its_column(
    tmp_path, no_workers
):
    with warns("failed-trials", "a measure of nobody failed on 1 of 1 trials.*worst_sinr"):
        found = run(tmp_path, ["mras-plus", nobody], measures=[delivered, worst_sinr], **SMALL)
    ours, theirs, true = found.summary
    assert [x["packet_loss"] for x in found.summary] == [0, 1, 0] and true[
        "method"
    ] == "true-channel"
    assert (ours["delivered"], theirs["delivered"]) == (3, 0) and ours["worst_sinr"] > 10
    assert (theirs["worst_sinr"], theirs["miss_rate"], theirs["failed"]) == (None, 1, 0)


@pytest.mark.parametrize("has_packets", [True, False])
def test_earlier_slots_are_heard_only_by_those_that_remember(tmp_path, no_workers, has_packets):
    methods = ["mras-plus", {"method": "mras-plus", "label": "forgets", "memory": False}]
    changes = {"num_devices": 4, "pilot_length": 32 - 24 * has_packets} | (
        {} if has_packets else {"payload_bytes": None}
    )
    settings = SMALL | {"scenario": SMALL["scenario"] | changes}

    def recalled(trial, result):
        return result.method == "memory"

    found = run(tmp_path, methods, warm_up=6, warm_up_active=2, measures=[recalled], **settings)
    assert [row["recalled"] for row in found.summary] == [1, 0, None]


def test_packet_loss_needs_packets(tmp_path):
    with pytest.raises(mras.InputError, match="no packets; give it payload_bytes"):
        run(tmp_path, plot=["packet_loss"])


ROWS = [
    {"snr_db": snr, "method": "=ours", "failed": 0, "told": ""}
    | dict.fromkeys(("packet_loss", "packet_loss_low", "packet_loss_high"), loss)
    for snr, loss in ((-5, 0.5), (10, 0.0), (2.5, 0.02), (20, None))
]


def test_a_summary_file_is_plotted_with_its_zeros_apart(tmp_path):
    report.write_table(tmp_path / "summary.csv", ROWS)
    for rows in (ROWS, table(tmp_path / "summary.csv")):
        curve, zeros = plots.plot_metric(rows, "snr_db", "packet_loss").lines
        assert curve.get_label() == "=ours"
        np.testing.assert_equal(curve.get_xydata(), [[-5, 0.5], [2.5, 0.02], [10, np.nan]])
        assert zeros.get_xydata().tolist() == [[10, 0]] and zeros.get_linestyle() == "None"


def test_a_pdf_has_no_type_3_font(tmp_path):
    figure = report.summary_figure(ROWS, ["snr_db"], ["packet_loss"], "a title")
    report.save_figure(figure, path := tmp_path / "figure.pdf")
    assert b"/Type3" not in path.read_bytes() and b"/FontFile2" in path.read_bytes()
