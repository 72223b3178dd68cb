/* cc -std=c99 -O2 -I. call_wing.c wing.c -lm */
#include <stdio.h>

#include "wing.h"

int main(void)
{
    double x[WING_INPUTS], mean[WING_OUTPUTS], sd[WING_OUTPUTS];
    x[WING_IN_ANGLE] = 6.0;
    x[WING_IN_ASPECT] = 9.0;
    x[WING_IN_FLAP] = WING_LEVEL_FLAP_DOWN;
    const int status = wing_predict(x, mean, sd);
    if (status != WING_OK) return status;
    printf("lift %.15g %.15g\n", mean[WING_OUT_LIFT], sd[WING_OUT_LIFT]);
    printf("drag %.15g %.15g\n", mean[WING_OUT_DRAG], sd[WING_OUT_DRAG]);
    return 0;
}
