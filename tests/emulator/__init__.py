"""An H100 that is not there: Triton's compiler and launcher are real, and NumPy executes the PTX.

All threads of a launch step together, with each register as one array, and every address is
checked. So it shows what the compiler made of a kernel, which the interpreter cannot. It shows
neither races nor the assembler's faults.
"""
