from .entry import Entry as Entry
from .monitor import Monitor as Monitor
from .monitor import MonitorSettings as MonitorSettings
