package sealtrail.spring;

import com.fasterxml.jackson.annotation.JsonInclude.Include;
import java.security.Key;
import java.util.LinkedHashMap;
import java.util.Map;
import java.util.function.Function;
import java.util.regex.Pattern;
import org.springframework.boot.actuate.audit.AuditEvent;
import org.springframework.security.authorization.AuthorizationResult;
import org.springframework.security.core.Authentication;
import org.springframework.security.core.userdetails.UserDetails;
import org.springframework.util.ClassUtils;
import tools.jackson.core.JsonGenerator;
import tools.jackson.core.StreamReadConstraints;
import tools.jackson.core.StreamWriteConstraints;
import tools.jackson.core.json.JsonFactory;
import tools.jackson.databind.DeserializationFeature;
import tools.jackson.databind.JsonNode;
import tools.jackson.databind.SerializationContext;
import tools.jackson.databind.ValueSerializer;
import tools.jackson.databind.json.JsonMapper;
import tools.jackson.databind.module.SimpleModule;
import tools.jackson.databind.node.ObjectNode;

/** An event as the actuator writes it, but without credentials, and whatever its data holds. */
final class EventJson {
  // Together well within the 64 levels that the assembler takes.
  private static final int VALUE_DEPTH = 48;
  private static final int MAP_DEPTH = 4;

  private static final String HIDDEN = "[hidden]";
  private static final Pattern CREDENTIAL =
      Pattern.compile(
          "(password|secret|credentials|private.?key|token.?value|(access|refresh|\\bid).?token)$",
          Pattern.CASE_INSENSITIVE);
  private static final Pattern CREDENTIAL_HEADER =
      Pattern.compile("(proxy-)?authorization|(set-)?cookie", Pattern.CASE_INSENSITIVE);

  // Their getters give away cookies and parameters, and some consume the request.
  private static final String[] OPAQUE = {
    "jakarta.servlet.ServletRequest",
    "jakarta.servlet.ServletResponse",
    "jakarta.servlet.http.HttpSession",
    "org.springframework.http.HttpMessage",
    "org.springframework.web.context.request.RequestAttributes",
    "org.springframework.web.server.ServerWebExchange",
    "org.aopalliance.intercept.MethodInvocation",
    Key.class.getName(),
  };

  private static final JsonMapper EVENTS = asTheActuator(JsonMapper.builder()).build();
  private static final JsonMapper VALUES =
      asTheActuator(JsonMapper.builder(shallow()))
          .enable(DeserializationFeature.USE_BIG_DECIMAL_FOR_FLOATS)
          .addModule(summaries())
          .build();

  private EventJson() {}

  static String write(AuditEvent event) {
    Map<String, Object> data = members(event.getData(), 0);
    return EVENTS.writeValueAsString(
        new AuditEvent(event.getTimestamp(), event.getPrincipal(), event.getType(), data));
  }

  /** Each member on its own, so that one that cannot be written costs no other. */
  private static Map<String, Object> members(Map<?, ?> map, int depth) {
    Map<String, Object> written = new LinkedHashMap<>();
    map.forEach(
        (key, value) -> {
          String name = String.valueOf(key);
          written.put(name, value == null ? null : hide(name, tree(value, depth)));
        });
    return written;
  }

  private static JsonNode tree(Object value, int depth) {
    try {
      // Reading it back catches what a custom serializer got wrong, such as a repeated key.
      return VALUES.readTree(VALUES.writeValueAsString(value));
    } catch (RuntimeException | LinkageError | StackOverflowError unwritable) {
      // Neither the exception nor toString() is safe to keep: both can quote a credential.
      return EVENTS.valueToTree(
          value instanceof Map<?, ?> map && depth < MAP_DEPTH
              ? members(map, depth + 1)
              : classOf(value));
    }
  }

  private static JsonNode hide(String name, JsonNode node) {
    boolean isText = node.isString() || node.path(0).isString();
    if (CREDENTIAL.matcher(name).find() && !node.isBoolean()
        || CREDENTIAL_HEADER.matcher(name).matches() && isText) {
      return EVENTS.stringNode(HIDDEN);
    }
    if (node instanceof ObjectNode object) {
      object.properties().forEach(member -> member.setValue(hide(member.getKey(), member.getValue())));
    } else {
      node.forEach(item -> hide("", item));
    }
    return node;
  }

  private static SimpleModule summaries() {
    var module = new SimpleModule();
    summarise(module, Throwable.class, it -> object("type", nameOf(it), "message", it.getMessage()));
    summarise(module, AuthorizationResult.class, it -> object("granted", it.isGranted()));
    summarise(
        module,
        UserDetails.class,
        it -> object("username", it.getUsername(), "authorities", it.getAuthorities()));
    summarise(
        module,
        Authentication.class,
        it ->
            object(
                "name", safeName(it),
                "authenticated", it.isAuthenticated(),
                "authorities", it.getAuthorities(),
                "details", it.getDetails()));
    ClassLoader loader = EventJson.class.getClassLoader();
    for (String name : OPAQUE) {
      if (ClassUtils.isPresent(name, loader)) {
        summarise(module, ClassUtils.resolveClassName(name, loader), EventJson::classOf);
      }
    }
    return module;
  }

  private static <T> void summarise(SimpleModule module, Class<T> type, Function<T, Object> summary) {
    module.addSerializer(
        type,
        new ValueSerializer<T>() {
          @Override
          public void serialize(T value, JsonGenerator out, SerializationContext context) {
            context.writeValue(out, summary.apply(value));
          }
        });
  }

  /** A bearer token that has not been checked is its own name. */
  private static String safeName(Authentication login) {
    String name = login.getName();
    return name != null && name.equals(login.getCredentials()) ? HIDDEN : name;
  }

  private static Map<Object, Object> classOf(Object value) {
    return object("unwritten", nameOf(value));
  }

  private static String nameOf(Object value) {
    return value.getClass().getName();
  }

  /** Unlike Map.of, it keeps the order and takes nulls. */
  private static Map<Object, Object> object(Object... namesAndValues) {
    Map<Object, Object> members = new LinkedHashMap<>();
    for (int i = 0; i < namesAndValues.length; i += 2) {
      members.put(namesAndValues[i], namesAndValues[i + 1]);
    }
    return members;
  }

  private static JsonMapper.Builder asTheActuator(JsonMapper.Builder builder) {
    return builder.changeDefaultPropertyInclusion(
        it -> it.withValueInclusion(Include.NON_NULL).withContentInclusion(Include.NON_NULL));
  }

  private static JsonFactory shallow() {
    return JsonFactory.builder()
        .streamReadConstraints(StreamReadConstraints.builder().maxNestingDepth(VALUE_DEPTH).build())
        .streamWriteConstraints(StreamWriteConstraints.builder().maxNestingDepth(VALUE_DEPTH).build())
        .build();
  }
}
