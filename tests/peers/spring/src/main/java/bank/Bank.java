package bank;

import java.util.Map;
import org.springframework.boot.SpringApplication;
import org.springframework.boot.actuate.audit.listener.AuditApplicationEvent;
import org.springframework.boot.autoconfigure.SpringBootApplication;
import org.springframework.context.ApplicationEventPublisher;
import org.springframework.context.annotation.Bean;
import org.springframework.security.authorization.AuthorizationEventPublisher;
import org.springframework.security.authorization.SpringAuthorizationEventPublisher;
import org.springframework.security.config.Customizer;
import org.springframework.security.config.annotation.web.builders.HttpSecurity;
import org.springframework.security.core.userdetails.User;
import org.springframework.security.core.userdetails.UserDetailsService;
import org.springframework.security.web.SecurityFilterChain;
import org.springframework.web.servlet.function.RouterFunction;
import org.springframework.web.servlet.function.RouterFunctions;
import org.springframework.web.servlet.function.ServerResponse;

/** Knows nothing of Sealtrail. Every user has the same password, and none may enter the vault. */
@SpringBootApplication
public class Bank {
  public static void main(String[] args) {
    SpringApplication.run(Bank.class, args);
  }

  @Bean
  UserDetailsService users() {
    return name -> User.withUsername(name).password("{noop}PASSW0RD-right").roles("CLERK").build();
  }

  @Bean
  SecurityFilterChain security(HttpSecurity http) {
    return http.httpBasic(Customizer.withDefaults())
        .authorizeHttpRequests(
            it -> it.requestMatchers("/vault").hasRole("KEEPER").anyRequest().permitAll())
        .build();
  }

  /** Without it, Spring Security does not report the requests that it refuses. */
  @Bean
  AuthorizationEventPublisher refusals(ApplicationEventPublisher events) {
    return new SpringAuthorizationEventPublisher(events);
  }

  @Bean
  RouterFunction<ServerResponse> routes(ApplicationEventPublisher events) {
    return RouterFunctions.route()
        .GET("/", request -> ServerResponse.ok().build())
        .GET(
            "/transfer",
            request -> {
              var user = request.principal().orElseThrow();
              Map<String, Object> data =
                  Map.of("login", user, "request", request.servletRequest(), "odd", new Odd());
              events.publishEvent(new AuditApplicationEvent(user.getName(), "TRANSFER", data));
              return ServerResponse.ok().build();
            })
        .build();
  }

  /** Jackson cannot write this. */
  static final class Odd {
    public String getValue() {
      throw new UnsupportedOperationException();
    }
  }
}
