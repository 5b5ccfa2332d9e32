package assent.client;

import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.StringJoiner;
import java.util.regex.Matcher;
import java.util.regex.Pattern;

/**
 * Reads and writes JSON as maps, lists, strings, numbers, booleans and null. The JDK has no parser, and
 * any library's version could clash with the application's.
 */
final class Json {
    private static final int DEEPEST = 32;
    private static final Pattern WORD = Pattern.compile("true|false|null|-?[0-9][0-9.eE+-]*");

    private final String text;
    private int at;

    private Json(String text) {
        this.text = text;
    }

    static String write(Object value) {
        if (value instanceof Map<?, ?> map) {
            var members = new StringJoiner(",", "{", "}");
            map.forEach((name, member) -> members.add(write(name) + ":" + write(member)));
            return members.toString();
        } else if (value instanceof List<?> list) {
            var items = new StringJoiner(",", "[", "]");
            list.forEach(item -> items.add(write(item)));
            return items.toString();
        } else if (value instanceof String string) {
            var quoted = new StringBuilder("\"");
            for (char c : string.toCharArray()) {
                boolean isPlain = c >= ' ' && c != '"' && c != '\\' && !Character.isSurrogate(c);
                quoted.append(isPlain ? String.valueOf(c) : String.format("\\u%04x", (int) c));
            }
            return quoted.append('"').toString();
        }
        return String.valueOf(value);
    }

    /** Parses an object. It throws a {@link RuntimeException} if the text is anything else. */
    static Map<?, ?> read(String text) {
        var json = new Json(text.strip());
        var object = (Map<?, ?>) json.value(0);
        require(object != null && json.at == json.text.length());
        return object;
    }

    private static void require(boolean condition) {
        if (!condition) {
            throw new IllegalArgumentException("the text is not JSON");
        }
    }

    /** Skips white space, and then {@code c} if that comes next. */
    private boolean takes(char c) {
        while (Character.isWhitespace(text.charAt(at))) {
            at++;
        }
        boolean isNext = text.charAt(at) == c;
        at += isNext ? 1 : 0;
        return isNext;
    }

    private Object value(int depth) {
        require(depth < DEEPEST);
        if (takes('"')) {
            return string();
        } else if (takes('[')) {
            var list = new ArrayList<Object>();
            while (!takes(']')) {
                require(list.isEmpty() || takes(','));
                list.add(value(depth + 1));
            }
            return list;
        } else if (takes('{')) {
            var map = new HashMap<String, Object>();
            while (!takes('}')) {
                require((map.isEmpty() || takes(',')) && takes('"'));
                String name = string();
                require(takes(':'));
                map.put(name, value(depth + 1));
            }
            return map;
        }
        Matcher word = WORD.matcher(text).region(at, text.length());
        require(word.lookingAt());
        at = word.end();
        return switch (word.group()) {
            case "null" -> null;
            case "true", "false" -> Boolean.valueOf(word.group());
            default -> Double.valueOf(word.group());
        };
    }

    private String string() {
        var string = new StringBuilder();
        for (char c; (c = text.charAt(at++)) != '"'; ) {
            if (c != '\\') {
                string.append(c);
            } else if (text.charAt(at++) == 'u') {
                string.append((char) Integer.parseInt(text, at, at + 4, 16));
                at += 4;
            } else {
                string.append("\"\\/\b\f\n\r\t".charAt("\"\\/bfnrt".indexOf(text.charAt(at - 1))));
            }
        }
        return string.toString();
    }
}
