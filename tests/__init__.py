"""The tests of sqpmethods. Every expected value is derived here or published, never taken from the solver."""
