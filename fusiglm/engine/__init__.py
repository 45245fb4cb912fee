"""Any Nipype graph run dependably: node base classes, cache checks, resources and provenance.

It knows nothing of GLMs, studies or reports.
"""

import os

# Nipype would otherwise ask a server for its latest version.
os.environ.setdefault("NIPYPE_NO_ET", "1")
