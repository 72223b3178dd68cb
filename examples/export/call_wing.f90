! cc -std=c99 -O2 -c wing.c && gfortran call_wing.f90 wing.o
program call_wing
    use, intrinsic :: iso_c_binding, only: c_double, c_int
    implicit none

    interface
        integer(c_int) function wing_predict(x, mean, sd) bind(c, name="wing_predict")
            import :: c_double, c_int
            real(c_double), intent(in) :: x(*)
            real(c_double), intent(out) :: mean(*)
            real(c_double), intent(out), optional :: sd(*)
        end function wing_predict
    end interface

    real(c_double) :: x(3), mean(2), sd(2)

    ! In the order of wing.h: angle, aspect and flap, whose levels count from 0.
    x = [6.0_c_double, 9.0_c_double, 1.0_c_double]
    if (wing_predict(x, mean, sd) /= 0) error stop "wing_predict failed"
    print "(a, 2es23.15)", "lift", mean(1), sd(1)
    print "(a, 2es23.15)", "drag", mean(2), sd(2)
end program call_wing
