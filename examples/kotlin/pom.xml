<!-- `mvn` copies the compiler into compiler/. In a real repository, rules_jvm_external would fetch it. -->
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>hearth.examples</groupId>
  <artifactId>kotlin</artifactId>
  <version>1</version>
  <properties>
    <outputDirectory>compiler</outputDirectory>
    <mdep.stripVersion>true</mdep.stripVersion>
  </properties>
  <dependencies>
    <dependency>
      <groupId>org.jetbrains.kotlin</groupId>
      <artifactId>kotlin-compiler-embeddable</artifactId>
      <version>2.2.21</version>
    </dependency>
    <dependency>
      <groupId>com.google.code.gson</groupId>
      <artifactId>gson</artifactId>
      <version>2.11.0</version>
    </dependency>
  </dependencies>
  <build>
    <defaultGoal>dependency:copy-dependencies</defaultGoal>
  </build>
</project>
