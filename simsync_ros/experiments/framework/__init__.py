"""What all experiments share: discovery, seeded trials, and the table and figure they write."""

from simsync_ros.experiments.framework.report import Column, Panel, Report, Row
from simsync_ros.experiments.framework.study import Study, timed

__all__ = ["Column", "Panel", "Report", "Row", "Study", "timed"]
