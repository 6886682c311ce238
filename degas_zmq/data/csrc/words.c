/* Lists of strings, as in words.py: word i is text[offsets[i] : offsets[i + 1]]. */

#include <stdint.h>
#include <string.h>

#include "mix.h"

void hash_words(const int64_t *offsets, const uint8_t *text, int64_t count, uint64_t *hashes) {
    for (int64_t i = 0; i < count; i++) {
        uint64_t hash = mix((uint64_t)(offsets[i + 1] - offsets[i]) + GOLDEN);
        for (int64_t at = offsets[i]; at < offsets[i + 1]; at += 8) {
            uint64_t piece = 0;
            for (int64_t k = 0; k < 8 && at + k < offsets[i + 1]; k++)
                piece |= (uint64_t)text[at + k] << 8 * k;
            hash = mix(hash ^ piece) + GOLDEN;
        }
        hashes[i] = hash;
    }
}

/* Copies the words `chosen` to `out`, one after the other. */
void take_words(const int64_t *offsets, const uint8_t *text, const int64_t *chosen, int64_t count,
                uint8_t *out) {
    for (int64_t i = 0; i < count; i++) {
        int64_t length = offsets[chosen[i] + 1] - offsets[chosen[i]];
        memcpy(out, text + offsets[chosen[i]], (size_t)length);
        out += length;
    }
}

/* Finds each of `hashes` among the `size` that are `known`, and returns their number afterwards.
 *
 * `slots` is an open hash table of mask + 1 places in `known`, with -1 where it is empty. A new
 * hash is appended if `grow` is set, for which both arrays have room; else its place is -1. */
int64_t place_hashes(const uint64_t *hashes, int64_t count, int32_t *slots, int64_t mask,
                     uint64_t *known, int64_t size, int64_t grow, int32_t *places) {
    for (int64_t i = 0; i < count; i++) {
        uint64_t slot = hashes[i] & (uint64_t)mask;
        while (slots[slot] >= 0 && known[slots[slot]] != hashes[i]) slot = (slot + 1) & (uint64_t)mask;
        if (slots[slot] < 0 && grow) {
            known[size] = hashes[i];
            slots[slot] = (int32_t)size++;
        }
        places[i] = slots[slot];
    }
    return size;
}
