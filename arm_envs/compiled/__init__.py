"""What compiled code is written with: decorators, small arrays, SIMD lanes and basic maths."""
