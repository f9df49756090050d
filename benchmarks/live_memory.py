"""The live node's memory over an hour of data, fed as fast as it answers. Needs ROS 2."""

import argparse
import subprocess
import time

from roslam_eqf_ros.analysis.simulation.simulate import Scenario, simulate
from roslam_eqf_ros.io.messages.outputs import MAP_TOPICS, ODOMETRY
from roslam_eqf_ros.io.messages.parts import SECOND

from . import common
from .live_rig import Rig, conditions, family

MINUTES = (1, 5, 10, 20, 30, 40, 50, 60)
LEAD = SECOND // 2  # of data that may be on its way
SEARCH_RATE = 4  # times real time until convergence, to give the search its time


def megabytes(node: subprocess.Popen) -> tuple[float, float, float]:
    """Resident in the node, resident in all its processes, and that with shared pages split."""
    usage = [member.memory_full_info() for member in family(node)]
    return usage[0].rss / 1e6, sum(u.rss for u in usage) / 1e6, sum(u.pss for u in usage) / 1e6


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    simulation, rows = simulate(Scenario(seconds=60 * MINUTES[-1])), []
    with Rig() as rig:
        odometry = rig.subscribe(ODOMETRY, "odometry")
        others = [rig.subscribe(type_name, topic) for topic, type_name in MAP_TOPICS.items()]
        node, answered, second, peak = rig.start_node(), 0, 0, 0.0
        for sample in simulation.samples():
            while sample.stamp - answered > LEAD:
                time.sleep(0.002)
                answered = max([answered, *(stamp for stamp, _ in rig.stamps(odometry))])
                if node.poll() is not None:
                    raise RuntimeError("the node ended")
            rig.publish(sample)
            if sample.stamp >= (second + 1) * SECOND:
                second += 1
                for subscription in others:
                    list(rig.take(subscription))
                state = rig.status()["state"]
                if not rig.status()["converged_at"]:
                    time.sleep(1 / SEARCH_RATE)
                if state != "converged" or second % 10 == 0:
                    usage = megabytes(node)
                    peak = max(peak, usage[1])
                if second / 60 in MINUTES:
                    rows.append([second // 60, state, *(f"{value:.0f}" for value in usage)])
        lost = rig.lost()
    common.print_table(
        "Live memory, with 400 Hz IMU, 8 anchors and every topic subscribed",
        ["Minute", "State", "Node (MB)", "With children (MB)", "Shared pages split (MB)"], rows)
    print(f"Resident memory. The highest seen, with children, was {peak:.0f} MB. "
          f"{lost} of {rig.sent} messages were lost. {conditions()}")


if __name__ == "__main__":
    main()
