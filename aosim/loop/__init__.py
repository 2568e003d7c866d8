"""Time stepping. It knows the stages only by their protocols."""
