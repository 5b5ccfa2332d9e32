package assent.client;

import java.util.ArrayList;
import java.util.List;
import java.util.Map;

/** What a transaction manager answers to a Join. */
record Statements(List<String> before, List<String> after, boolean close, long timeoutMs) {
    private static final String START = "XA START ";

    static Statements read(Map<?, ?> answer) {
        return new Statements(
                Status.strings(answer.get("before")),
                Status.strings(answer.get("after")),
                (Boolean) answer.get("close"),
                ((Double) answer.get("timeout_ms")).longValue());
    }

    /** Whether the database is MariaDB or MySQL. */
    boolean isXa() {
        return before.stream().anyMatch(sql -> sql.startsWith(START));
    }

    String xid() {
        return before.stream().filter(sql -> sql.startsWith(START)).findAny().orElseThrow().substring(START.length());
    }

    /** Returns what ends an XA branch that is not prepared, and puts the session's settings back. */
    List<String> undo() {
        var undo = new ArrayList<>(List.of("XA ROLLBACK " + xid()));
        undo.addAll(after.subList(after.indexOf("XA PREPARE " + xid()) + 1, after.size()));
        return undo;
    }
}
