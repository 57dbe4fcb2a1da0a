from .helpers import run_python


def test_the_speed_benchmark_prints_its_table():
    printed = run_python("-m", "benchmarks", "--only", "whole_glf", "--side", "16")
    numpy_seconds, our_seconds = (float(cell) for cell in printed.splitlines()[-1].split("|")[1:3])
    assert "### GLF" in printed and numpy_seconds > 0 < our_seconds
