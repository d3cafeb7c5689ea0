from wsurv.reporting import html as html  # MOVED
from wsurv.reporting import text as text  # MOVED
