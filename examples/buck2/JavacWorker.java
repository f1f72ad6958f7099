import static java.nio.charset.StandardCharsets.UTF_8;

import java.io.*;
import java.nio.file.*;
import java.time.LocalDateTime;
import java.util.*;
import java.util.stream.Stream;
import java.util.zip.*;
import javax.tools.*;

/**
 * Compiles sources into a jar, once or as a worker that speaks Bazel's proto protocol. A request is the jar's path,
 * and then any of --jar=PATH, --source-file=PATH and javac's own options.
 */
public class JavacWorker {
  private static final int ARGUMENT = 0x0a, EXIT_CODE = 0x08, OUTPUT = 0x12, LENGTH_DELIMITED = 2;
  private static final LocalDateTime ENTRY_TIME = LocalDateTime.of(2010, 1, 1, 0, 0);

  public static void main(String[] args) throws IOException {
    if (!List.of(args).contains("--persistent_worker")) {
      List<String> request = Files.readAllLines(Path.of(args[0].substring(1)));
      System.exit(compile(request, new PrintWriter(System.err, true, UTF_8)) ? 0 : 1);
    }
    PrintStream responses = System.out;
    // What an annotation processor prints must not be taken for a response.
    System.setOut(System.err);
    for (int length; (length = (int) readVarint(System.in)) >= 0; responses.flush()) {
      StringWriter diagnostics = new StringWriter();
      boolean succeeded = compile(argumentsIn(System.in.readNBytes(length)), new PrintWriter(diagnostics));
      ByteArrayOutputStream response = new ByteArrayOutputStream();
      response.write(new byte[] {EXIT_CODE, (byte) (succeeded ? 0 : 1), OUTPUT});
      writeDelimited(response, diagnostics.toString().getBytes(UTF_8));
      writeDelimited(responses, response.toByteArray());
    }
  }

  private static boolean compile(List<String> request, PrintWriter diagnostics) throws IOException {
    List<Path> jars = new ArrayList<>(), sources = new ArrayList<>();
    List<String> options = new ArrayList<>();
    for (String argument : request.subList(1, request.size())) {
      if (argument.startsWith("--jar=")) jars.add(Path.of(argument.split("=", 2)[1]));
      else if (argument.startsWith("--source-file=")) sources.add(Path.of(argument.split("=", 2)[1]));
      else options.add(argument);
    }
    // This is empty at each request, so nothing here has to delete the classes.
    Path classes = Files.createTempDirectory(Path.of(System.getenv("BUCK_SCRATCH_PATH")), "classes");
    JavaCompiler javac = ToolProvider.getSystemJavaCompiler();
    // A new one for each request, since it remembers jars by their paths.
    try (StandardJavaFileManager files = javac.getStandardFileManager(null, null, UTF_8)) {
      files.setLocationFromPaths(StandardLocation.CLASS_PATH, jars);
      files.setLocationFromPaths(StandardLocation.SOURCE_PATH, List.of());
      files.setLocationFromPaths(StandardLocation.CLASS_OUTPUT, List.of(classes));
      var units = files.getJavaFileObjectsFromPaths(sources);
      if (!sources.isEmpty() && !javac.getTask(diagnostics, files, null, options, null, units).call()) return false;
    } catch (RuntimeException error) {
      // A wrong option, or a processor that has thrown.
      diagnostics.println(error);
      return false;
    }
    writeJar(Path.of(request.get(0)), classes);
    return true;
  }

  /** The same classes always give the same bytes. */
  private static void writeJar(Path path, Path classes) throws IOException {
    try (var jar = new ZipOutputStream(new BufferedOutputStream(Files.newOutputStream(path)));
        Stream<Path> all = Files.walk(classes)) {
      for (Path file : all.filter(Files::isRegularFile).sorted().toList()) {
        ZipEntry entry = new ZipEntry(classes.relativize(file).toString());
        entry.setTimeLocal(ENTRY_TIME);
        jar.putNextEntry(entry);
        Files.copy(file, jar);
      }
    }
  }

  private static List<String> argumentsIn(byte[] request) throws IOException {
    List<String> arguments = new ArrayList<>();
    InputStream fields = new ByteArrayInputStream(request);
    for (long tag; (tag = readVarint(fields)) >= 0; ) {
      long value = readVarint(fields);
      byte[] payload = fields.readNBytes((tag & 7) == LENGTH_DELIMITED ? (int) value : 0);
      if (tag == ARGUMENT) arguments.add(new String(payload, UTF_8));
    }
    return arguments;
  }

  /** Gives -1 at the end of the stream. */
  private static long readVarint(InputStream in) throws IOException {
    long value = 0;
    for (int shift = 0, next; (next = in.read()) >= 0; shift += 7) {
      value |= (long) (next & 0x7f) << shift;
      if (next < 0x80) return value;
    }
    return -1;
  }

  private static void writeDelimited(OutputStream out, byte[] bytes) throws IOException {
    int rest = bytes.length;
    for (; rest >= 0x80; rest >>>= 7) out.write(rest & 0x7f | 0x80);
    out.write(rest);
    out.write(bytes);
  }
}
