"""The departures from the papers that several methods use."""
