la casa roja es pequeña .
mi hermana lee un libro largo .
el gato negro bebe leche fría .
vemos un perro blanco en el jardín .
el profesor compra pan fresco .
vemos la estación .
