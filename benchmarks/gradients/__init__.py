"""`arm-bench gradients`: when does simultaneous perturbation beat finite differences?"""
