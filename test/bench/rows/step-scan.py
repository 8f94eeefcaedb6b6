"""A bluesky step scan of one axis, with no detector. Prints its points a second."""
import sys
import time

from bluesky import RunEngine
from bluesky.plans import scan
from ophyd import EpicsMotor

prefix, step, points = sys.argv[1], float(sys.argv[2]), int(sys.argv[3])
motor = EpicsMotor(prefix, name="motor")
motor.wait_for_connection(timeout=20)
engine = RunEngine()
engine(scan([], motor, -10 * step, 0, 11))
started = time.perf_counter()
engine(scan([], motor, step, points * step, points))
print("points a second:", points / (time.perf_counter() - started))
