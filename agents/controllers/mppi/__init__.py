"""Model predictive path integral control: the `rollouts` of a plan, and the `controller`."""
