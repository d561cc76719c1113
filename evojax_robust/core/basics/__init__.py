"""What every part needs: pytree dataclasses, argument checks, devices, memory and precision."""
