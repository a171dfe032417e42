/* Run an exported filter as separate nodes, with an array in place of the radio.
 *
 *     evdesign export filter.npz -o nodes.h
 *     cc -std=c99 -I. examples/run_nodes.c -o run_nodes
 *     ./run_nodes < signal.txt
 *
 * It reads one value for each node, and prints a line of outputs for each node. A value of a
 * complex filter is two numbers: the real and the imaginary part.
 */
#include <stdio.h>

#include "nodes.h"

/* All that a node remembers. */
typedef struct {
    evd_scalar value; /* what it sends next */
    evd_scalar kept;  /* FIR: what it sent in the round before. ARMA: the input's share */
    evd_scalar output[EVD_OUTPUTS];
} node_state;

/* The inbox holds the node's own value, then those of node->hears. */
static evd_scalar weigh(const evd_node *node, const evd_scalar *rows, size_t row,
                        const evd_scalar *inbox) {
    const size_t width = 1 + node->degree;
    evd_scalar sum = 0;
    for (size_t j = 0; j < width; j++) sum += rows[row * width + j] * inbox[j];
    return sum;
}

#if EVD_ARMA

static void start(const evd_node *node, node_state *state, evd_scalar x) {
    (void)node;
    state->value = x;
}

static void step(const evd_node *node, node_state *state, long k, const evd_scalar *inbox) {
    if (k == 0) state->value = state->kept = weigh(node, node->feedforward, 0, inbox);
    else state->value = state->kept + weigh(node, node->feedback, 0, inbox);
    state->output[0] = state->value;
}

#else

static void start(const evd_node *node, node_state *state, evd_scalar x) {
    state->value = x;
    state->kept = 0;
    for (long b = 0; b < EVD_OUTPUTS; b++) state->output[b] = node->taps[b * (EVD_ROUNDS + 1)] * x;
}

static void step(const evd_node *node, node_state *state, long k, const evd_scalar *inbox) {
    const evd_scalar next = weigh(node, node->diffusion, k, inbox) + node->memory[k] * state->kept;
    for (long b = 0; b < EVD_OUTPUTS; b++) {
        if (node->readout) state->output[b] += weigh(node, node->readout, b * EVD_ROUNDS + k, inbox);
        state->output[b] += node->taps[b * (EVD_ROUNDS + 1) + k + 1] * next;
    }
    state->kept = state->value;
    state->value = next;
}

#endif

static int read_value(evd_scalar *value) {
    double part;
    if (scanf("%lf", &part) != 1) return 0;
    *value = part;
#if EVD_COMPLEX
    if (scanf("%lf", &part) != 1) return 0;
    *value += part * I;
#endif
    return 1;
}

static void print_value(evd_scalar value, char ending) {
#if EVD_COMPLEX
    printf("%.17g %.17g%c", creal(value), cimag(value), ending);
#else
    printf("%.17g%c", (double)value, ending);
#endif
}

int main(void) {
    static node_state states[EVD_NODES];
    static evd_scalar air[EVD_NODES], inbox[1 + EVD_MAX_DEGREE];

    for (size_t i = 0; i < EVD_NODES; i++) {
        evd_scalar x;
        if (!read_value(&x)) {
            fprintf(stderr, "expected a value for each of the %ld nodes\n", (long)EVD_NODES);
            return 2;
        }
        start(evd_nodes[i], &states[i], x);
    }
    for (long k = 0; k < EVD_ROUNDS; k++) {
        for (size_t i = 0; i < EVD_NODES; i++) air[i] = states[i].value;
        for (size_t i = 0; i < EVD_NODES; i++) {
            const evd_node *node = evd_nodes[i];
            inbox[0] = states[i].value;
            for (size_t j = 0; j < node->degree; j++) inbox[1 + j] = air[node->hears[j]];
            step(node, &states[i], k, inbox);
        }
    }
    for (size_t i = 0; i < EVD_NODES; i++) {
        for (long b = 0; b < EVD_OUTPUTS; b++) {
            print_value(states[i].output[b], b + 1 < EVD_OUTPUTS ? ' ' : '\n');
        }
    }
    return 0;
}
