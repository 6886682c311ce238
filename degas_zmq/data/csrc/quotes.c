/* Finds where a text table can be cut between rows, though a quoted field may hold line feeds. */

#include <stdbool.h>
#include <stdint.h>

/* The length of the whole rows at the start of `text`. A quote opens only at the start of a field,
 * after any spaces; elsewhere it is a character, as in 5" disk. */
int64_t whole_rows(const char *text, int64_t length, int64_t separator) {
    int64_t end = 0;
    bool quoted = false, may_open = true;
    for (int64_t at = 0; at < length; at++) {
        char c = text[at];
        if (quoted) {
            quoted = c != '"';
            may_open = true; /* a second quote at once stands for one, and the field goes on */
        } else if (c == '"') {
            quoted = may_open;
        } else {
            if (c == '\n') end = at + 1;
            bool is_blank = c == ' ' && (at == 0 || text[at - 1] != '"');
            bool separates = c == separator || (separator == ' ' && c == '\t');
            may_open = c == '\n' || separates || (may_open && is_blank);
        }
    }
    return end;
}
