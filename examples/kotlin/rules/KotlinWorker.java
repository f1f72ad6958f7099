package rules;

import static java.nio.charset.StandardCharsets.UTF_8;

import com.google.gson.Gson;
import com.google.gson.Strictness;
import com.google.gson.stream.JsonReader;
import com.google.gson.stream.JsonToken;
import java.io.ByteArrayOutputStream;
import java.io.IOException;
import java.io.InputStreamReader;
import java.io.PrintStream;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import org.jetbrains.kotlin.cli.jvm.K2JVMCompiler;

/** The Kotlin compiler as a JSON worker. A request is the jar to write, the class path, and the sources. */
public final class KotlinWorker {
  private static final class Request {
    List<String> arguments;
  }

  public static void main(String[] args) throws IOException {
    if (!List.of(args).contains("--persistent_worker")) {
      System.exit(compile(Files.readAllLines(Path.of(args[0].substring(1))), System.err));
    }
    // Stdout is for responses alone, whatever the compiler prints.
    PrintStream responses = new PrintStream(System.out, true, UTF_8);
    System.setOut(System.err);
    Gson gson = new Gson();
    JsonReader requests = new JsonReader(new InputStreamReader(System.in, UTF_8));
    requests.setStrictness(Strictness.LENIENT);
    while (requests.peek() != JsonToken.END_DOCUMENT) {
      Request request = gson.fromJson(requests, Request.class);
      ByteArrayOutputStream messages = new ByteArrayOutputStream();
      int exitCode = compile(request.arguments, new PrintStream(messages, true, UTF_8));
      responses.println(gson.toJson(Map.of("exitCode", exitCode, "output", messages.toString(UTF_8))));
    }
  }

  private static int compile(List<String> request, PrintStream messages) {
    List<String> args = new ArrayList<>(List.of("-no-stdlib", "-d", request.get(0), "-classpath"));
    args.addAll(request.subList(1, request.size()));
    return new K2JVMCompiler().exec(messages, args.toArray(String[]::new)).getCode();
  }
}
