package sealtrail.spring;

import static org.assertj.core.api.Assertions.assertThat;

import com.fasterxml.jackson.annotation.JsonRawValue;
import java.math.BigDecimal;
import java.time.Duration;
import java.time.Instant;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import javax.crypto.spec.SecretKeySpec;
import org.junit.jupiter.api.Test;
import org.springframework.boot.actuate.audit.AuditEvent;
import org.springframework.boot.actuate.autoconfigure.endpoint.jackson.JacksonEndpointAutoConfiguration;
import org.springframework.boot.actuate.endpoint.jackson.EndpointJsonMapper;
import org.springframework.boot.autoconfigure.AutoConfigurations;
import org.springframework.boot.test.context.runner.ApplicationContextRunner;
import org.springframework.mock.web.MockHttpServletRequest;
import org.springframework.security.authentication.BadCredentialsException;
import org.springframework.security.authentication.UsernamePasswordAuthenticationToken;
import org.springframework.security.authorization.AuthorityAuthorizationDecision;
import org.springframework.security.authorization.AuthorizationDeniedException;
import org.springframework.security.authorization.event.AuthorizationDeniedEvent;
import org.springframework.security.core.userdetails.User;
import org.springframework.security.web.authentication.WebAuthenticationDetails;
import tools.jackson.databind.JsonNode;
import tools.jackson.databind.json.JsonMapper;

class EventJsonTest {
  private static final String SECRET = "S3CR3T";

  record Form(String user, String newPassword, boolean resetPassword, String note) {}

  record Raw(@JsonRawValue String text) {}

  static final class Broken {
    public String getValue() {
      throw new IllegalStateException(SECRET);
    }

    @Override
    public String toString() {
      return SECRET;
    }
  }

  private static JsonNode data(Map<String, Object> data) {
    String json = EventJson.write(new AuditEvent("ada", "TEST", data));
    assertThat(json).doesNotContain(SECRET);
    return JsonMapper.shared().readTree(json).get("data");
  }

  private static void assertJson(JsonNode actual, String expected) {
    assertThat(actual).hasToString(expected.replace('\'', '"'));
  }

  @Test
  void writesWhatTheActuatorWrites() {
    Map<String, Object> data = new HashMap<>();
    data.put("details", new WebAuthenticationDetails("192.0.2.1", null));
    data.put("user", Map.of("name", "Åsa \"😀\"\n", "at", Instant.ofEpochSecond(1, 2)));
    data.put("numbers", Arrays.asList(Long.MAX_VALUE, 0.1, new BigDecimal("1.10"), Double.NaN, null));
    data.put("others", List.of(Duration.ofDays(1), Optional.of(1), new byte[] {1}));
    data.put("credential-name", "signer");
    data.put("null", null);
    data.put("empty", "");
    data.put("none", List.of());
    List<AuditEvent> events =
        List.of(new AuditEvent("ada", "TEST", data), new AuditEvent(null, "BARE", Map.of()));
    new ApplicationContextRunner()
        .withConfiguration(AutoConfigurations.of(JacksonEndpointAutoConfiguration.class))
        .run(
            context -> {
              JsonMapper actuator = context.getBean(EndpointJsonMapper.class).get();
              for (AuditEvent event : events) {
                assertThat(EventJson.write(event)).isEqualTo(actuator.writeValueAsString(event));
              }
            });
  }

  @Test
  void writesSpringSecuritysObjectsWithoutCredentials() {
    var user = User.withUsername("ada").password(SECRET).roles("CLERK").build();
    var login = UsernamePasswordAuthenticationToken.authenticated(user, SECRET, List.of());
    var failure = new BadCredentialsException("Bad credentials");
    failure.setAuthenticationRequest(login);
    var decision = new AuthorityAuthorizationDecision(false, List.of());
    var request = new MockHttpServletRequest();
    request.setQueryString("key=" + SECRET);
    JsonNode data =
        data(
            Map.of(
                "user", user,
                "logins", List.of(login),
                "bearer", UsernamePasswordAuthenticationToken.unauthenticated(SECRET, SECRET),
                "failure", failure,
                "denied", new AuthorizationDeniedException("Access Denied", decision),
                "authorization", decision,
                "event", new AuthorizationDeniedEvent<>(() -> login, request, decision),
                "request", request,
                "key", new SecretKeySpec(new byte[16], "AES")));
    assertJson(data.get("user"), "{'username':'ada','authorities':[{'authority':'ROLE_CLERK'}]}");
    assertJson(data.get("logins"), "[{'name':'ada','authenticated':true,'authorities':[]}]");
    assertJson(
        data.get("failure"),
        "{'type':'" + failure.getClass().getName() + "','message':'Bad credentials'}");
    assertJson(data.at("/denied/message"), "'Access Denied'");
    assertJson(data.get("authorization"), "{'granted':false}");
    assertJson(data.get("request"), "{'unwritten':'" + request.getClass().getName() + "'}");
    assertJson(data.get("key"), "{'unwritten':'javax.crypto.spec.SecretKeySpec'}");
  }

  @Test
  void hidesWhatIsNamedLikeACredential() {
    JsonNode data =
        data(
            Map.of(
                "password", SECRET,
                "forms", List.of(new Form("ada", SECRET, true, null)),
                "oauth", Map.of("tokenValue", SECRET, "id_token", SECRET, "client-secret", SECRET),
                "headers", Map.of("Authorization", List.of(SECRET), "cookie", SECRET)));
    assertJson(data.get("forms"), "[{'user':'ada','newPassword':'[hidden]','resetPassword':true}]");
  }

  @Test
  void keepsTheRestOfAnEventThatJacksonCannotWrite() {
    List<Object> loop = new ArrayList<>();
    loop.add(loop);
    Map<String, Object> ring = new HashMap<>();
    ring.put("ring", ring);
    Object deep = "bottom";
    for (int i = 0; i < 64; i++) {
      deep = List.of(deep);
    }
    JsonNode data =
        data(
            Map.of(
                "user", Map.of("number", "42", "broken", new Broken(), "password", SECRET),
                "loop", loop,
                "ring", ring,
                "deep", deep,
                "raw", new Raw("{" + SECRET)));
    assertJson(data.at("/user/number"), "'42'");
    assertJson(data.at("/user/broken"), "{'unwritten':'" + Broken.class.getName() + "'}");
    for (String name : List.of("loop", "ring", "deep", "raw")) {
      assertThat(data.get(name).findValue("unwritten")).as(name).isNotNull();
    }
  }
}
