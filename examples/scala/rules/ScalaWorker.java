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
import java.time.LocalDateTime;
import java.util.ArrayList;
import java.util.Comparator;
import java.util.List;
import java.util.Map;
import java.util.stream.Stream;
import java.util.zip.ZipEntry;
import java.util.zip.ZipOutputStream;
import scala.Console;
import scala.tools.nsc.MainClass;

/** The Scala compiler as a JSON worker. A request is the jar to write, the class path, and the sources. */
public final class ScalaWorker {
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

  private static int compile(List<String> request, PrintStream messages) throws IOException {
    Path classes = Files.createTempDirectory("classes");
    List<String> args = new ArrayList<>(List.of("-d", classes.toString(), "-classpath"));
    args.addAll(request.subList(1, request.size()));
    boolean succeeded =
        Console.withOut(
            messages, () -> Console.withErr(messages, () -> new MainClass().process(args.toArray(String[]::new))));
    moveToJar(classes, Path.of(request.get(0)));
    return succeeded ? 0 : 1;
  }

  /** The compiler can write a jar itself, but puts the time of day in it. */
  private static void moveToJar(Path classes, Path jar) throws IOException {
    try (Stream<Path> tree = Files.walk(classes);
        ZipOutputStream zip = new ZipOutputStream(Files.newOutputStream(jar))) {
      for (Path path : tree.sorted(Comparator.reverseOrder()).toArray(Path[]::new)) {
        if (Files.isRegularFile(path)) {
          ZipEntry entry = new ZipEntry(classes.relativize(path).toString());
          entry.setTimeLocal(LocalDateTime.of(2010, 1, 1, 0, 0));
          zip.putNextEntry(entry);
          Files.copy(path, zip);
        }
        Files.delete(path);
      }
    }
  }
}
