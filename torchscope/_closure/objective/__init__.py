"""Any closure as the search's `Objective`, on curvature that is measured by calls."""
